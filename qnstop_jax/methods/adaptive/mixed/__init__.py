"""The search for real variables together with integers and choices."""
