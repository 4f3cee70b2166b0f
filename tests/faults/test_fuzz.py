from tests.fuzz import TARGETS, attempt


def test_damaged_inputs_are_read_or_refused():
    outcomes = {attempt(seed) for seed in range(50 * len(TARGETS))}
    assert outcomes == {(target.__name__, outcome) for target in TARGETS for outcome in ("read", "refused")}
