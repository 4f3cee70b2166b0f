"""The planner's pages, as HTML without scripts. Whoever serves them sees to the login and starts the runs."""
