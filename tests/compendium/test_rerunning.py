"""Running a cell of a chapter again gives what it gave before, whichever cells have run since."""

import ast
import symtable

import nbformat
import pytest
from epiuq.compendium.runner import find_notebooks


class Names(ast.NodeVisitor):
    """The global names that a cell binds or changes in place, and those that it takes from other cells."""

    def __init__(self, source):
        self.bound = set()
        self.borrowed = set()
        self.visit(ast.parse(source))
        for scope in symtable.symtable(source, "cell", "exec").get_children():
            self.borrowed |= self.globals_in(scope) - self.bound

    def globals_in(self, scope):
        own = {symbol.get_name() for symbol in scope.get_symbols() if symbol.is_global()}
        return own.union(*map(self.globals_in, scope.get_children()))

    def visit_Name(self, node):
        if isinstance(node.ctx, ast.Store):
            self.bound.add(node.id)
        elif node.id not in self.bound:
            self.borrowed.add(node.id)

    def visit_Subscript(self, node):
        self.generic_visit(node)
        changed = node.value
        while isinstance(changed, ast.Attribute | ast.Subscript):
            changed = changed.value
        if isinstance(node.ctx, ast.Store) and isinstance(changed, ast.Name):
            self.bound.add(changed.id)

    def visit_Assign(self, node):
        for part in (node.value, *node.targets):
            self.visit(part)

    def visit_AugAssign(self, node):
        if isinstance(node.target, ast.Name) and node.target.id not in self.bound:
            self.borrowed.add(node.target.id)
        self.generic_visit(node)

    def visit_For(self, node):
        for part in (node.iter, node.target, *node.body):
            self.visit(part)

    def visit_alias(self, node):
        self.bound.add(node.asname or node.name)

    def visit_FunctionDef(self, node):
        self.bound.add(node.name)

    def visit_Lambda(self, node):
        """Its globals come from the symbol table."""

    def visit_comprehension_of_any_kind(self, node):
        names = [name for name in ast.walk(node) if isinstance(name, ast.Name)]
        own = {name.id for name in names if isinstance(name.ctx, ast.Store)}
        self.borrowed |= {name.id for name in names} - own - self.bound

    visit_ListComp = visit_SetComp = visit_DictComp = visit_GeneratorExp = visit_comprehension_of_any_kind


def rebound(sources):
    """Map each name that passes between cells, and is bound in more than one, to those cells."""
    cells = {number: Names(source) for number, source in sources.items()}
    shared = set().union(*(cell.borrowed for cell in cells.values()))
    binders = {name: [number for number, cell in cells.items() if name in cell.bound] for name in shared}
    return {name: numbers for name, numbers in binders.items() if len(numbers) > 1}


@pytest.mark.parametrize("notebook", find_notebooks([]), ids=lambda path: path.stem)
def test_a_name_that_passes_between_cells_is_bound_in_only_one(notebook):
    cells = enumerate(nbformat.read(notebook, 4).cells)
    assert rebound({number: cell.source for number, cell in cells if cell.cell_type == "code"}) == {}


@pytest.mark.parametrize(
    "reader, later",
    [
        ("plot(times)", "times = 2"),
        ("def f():\n    return times", "for times in range(2):\n    pass"),
        ("[t for t in times]", "times['a'] = 1"),
        ("times = times + 1", "pass"),
    ],
)
def test_the_check_notices_a_name_that_is_used_again(reader, later):
    assert "times" in rebound(dict(enumerate(["times = 1", reader, later])))
