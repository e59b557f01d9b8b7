"""From a Pyomo declaration to one set of CasADi equations, the `System`."""
