"""The planner, which only proposes. A plan counts once the checker accepts it, so no proof rests on this.

It is a cutting-plane method. A quadratic program starts with no constraints. Its solution goes to the
checker, each row that fails joins the program as a *cut*, and so on until the checker finds nothing.

search   pose the program, and alternate between it and the checker
cuts     a violation as a linear inequality on the plan's variables
guide    on which side to pass a ball
qp       the solver
"""
