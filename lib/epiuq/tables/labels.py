"""What the words in a survey file mean, in English and Spanish."""

import functools
import re

from epiuq.tables.grid import fold

REGION = (
    r"(country|entity|location|region|state|(ref(erence)? )?area|geo|cou|code|iso ?3?|nation|territory"
    r"|pais|ccaa|comunidad.*|provincia|territorio)( ?(name|code|desc|abbr))?"
)
STRATUM = (
    r".*\b(sex|sexo|gender|genero|age|edad|educa\w*|estudios|income|race|ethnicity|stratification1?)\b.*"
)
REMARK = r".*(flag|footnote|\bnotes?\b|\bnotas?\b|obs status|comment|break).*"
VALUE = r"((data|obs) ?)?value|valor|percent(age)?|porcentaje|prevalenc(e|ia)|share|proportion|estimate|count|number|%"
SAMPLE_SIZE = (
    r"n|(effective )?sample( ?size)?|respondents|participants|(tamano (de (la )?)?)?muestral?|encuestados"
)
TOTAL = r"(total|population|poblacion|adults|adultos|denominator)( \w+)?( \(.*\))?"
PERCENT = r"%|per ?cent|porcentaje|\bpct\b"
BREAK = r"\bb\b|break|ruptura"
_LIMITS = {
    "lower": r"\b(low(er)?|lo|lcl|lci|lb|inf(erior)?)(\b|95)",
    "upper": r"\b(up(per)?|hi(gh)?|ucl|uci|ub|sup(erior)?)(\b|95)",
    "error": r"\b(se|std\.? ?err(or)?|standard error|error estandar)\b",
}
_SEXES = {
    "both": r"\b(both|ambos|total|all|todos)\b",
    "female": r"\b(females?|wom[ae]n|mujer(es)?)\b|^f$",
    "male": r"\b(males?|m[ae]n|hombres?|varones)\b",
}


@functools.lru_cache(maxsize=4096)
def category(label: str) -> str | None:
    """The weight class that a label names. "excess" is BMI 25 and over; "alone" is overweight without obesity."""
    text = fold(label).replace("≥", ">=")
    overweight = re.search(r"over[ -]?weight|sobrepeso", text)
    obese = re.search(r"obes", text)
    if re.search(r"\b25\b.*\b(29|30)\b|pre[ -]?obes", text) or (
        overweight and re.search(r"\b(not|non|excl\w*|without|sin|only|alone|solo)\b", text)
    ):
        return "alone"
    if re.search(r"under[ -]?weight|insuf+icient|bajo peso|peso bajo", text) and "normal" not in text:
        return "underweight"
    if re.search(r"normal|healthy weight|normopeso", text):
        return "normal"
    from_25 = r"(bmi|imc|weight|sobrepeso)\W*(>=? ?25|25 ?(\+|plus|(and|or) over))"
    if (overweight and obese) or re.search(rf"excess weight|exceso de peso|{from_25}", text):
        return "excess"
    if overweight:
        return "excess" if re.search(r"\b(WHO|OMS)\b", label) else "overweight"
    if re.search(r"severe|severa|morbid|\b(class|grado|tipo) |\b(non|not|no)[ -]obes", text):
        return None
    return "obese" if obese or re.search(r"(bmi|imc) ?(>=? ?30|30 ?\+)", text) else None


def limit(header: str) -> str | None:
    """Whether a column holds a lower or upper confidence limit, or a standard error."""
    return next((kind for kind, pattern in _LIMITS.items() if re.search(pattern, fold(header))), None)


@functools.lru_cache(maxsize=4096)
def sex_of(label: str) -> str | None:
    found = [sex for sex, pattern in _SEXES.items() if re.search(pattern, fold(label))]
    return "both" if found[-2:] == ["female", "male"] else found[-1] if found else None


def is_total(label: str) -> bool:
    return sex_of(label) == "both"


def names_a_sex(values: list[str]) -> bool:
    return any(sex_of(value) in ("male", "female") for value in values)


def is_stratum(header: str, values: list[str]) -> bool:
    """Whether a column divides people into groups, which must never be mixed in one series."""
    return bool(re.fullmatch(STRATUM, fold(header))) or names_a_sex(values)


def qualifiers(labels: list[str]) -> dict[str, str]:
    """What sets each label of one class apart from the others, such as "measured" and "self-reported"."""
    words = {label: re.findall(r"[\w+-]+|%", fold(label)) for label in labels}
    shared = set.intersection(*map(set, words.values()))
    return {label: " ".join(word for word in own if word not in shared) for label, own in words.items()}
