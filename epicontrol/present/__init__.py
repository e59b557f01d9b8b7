"""Present a result to people, as figures, reports and sentences made from its tables alone."""
