"""From sympy expressions to machine code, and the loops that call it."""
