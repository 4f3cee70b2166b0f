"""The problem to solve: the constraints, and the objective under which the closest forecasts are sought.

Start at `model.py`. Each kind of constraint has its place in `constraints/`, and each adjustment in `objective/`.
"""
