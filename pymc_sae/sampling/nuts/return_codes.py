"""What a callback returns to nutpie.

It counts a positive code as a divergence, and stops at a negative one.
"""

SUCCESS = 0
LOGP_RAISED = 1
LOGP_NOT_FINITE = 3
EXPAND_WRONG_SIZE = -1
EXPAND_RAISED = -2
