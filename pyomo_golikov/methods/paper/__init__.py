"""What the paper says, and nothing else. Equation numbers are the paper's.

A. I. Golikov and Ju. G. Evtušenko, "On a class of methods for solving nonlinear programming
problems", Soviet Math. Dokl. 19 (1978), 352-356.
"""
