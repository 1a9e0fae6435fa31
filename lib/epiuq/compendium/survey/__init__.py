"""The parts of the survey report, which notebook 06 puts together."""
