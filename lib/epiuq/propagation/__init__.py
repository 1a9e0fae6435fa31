"""Forward problems: what a model, with its uncertainty, implies."""
