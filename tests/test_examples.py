"""The examples in the docstrings of the public names."""

import doctest

import lightning_pmsm as pmsm

FIRST = ["Problem", "solve", "PMSMModule"]
"""The other examples go on from these."""


def test_every_public_name_has_an_example_that_runs():
    runner, names = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS), {}
    for name in dict.fromkeys([*FIRST, *pmsm.__all__]):
        test = doctest.DocTestParser().get_doctest(getattr(pmsm, name).__doc__, names, name, None, None)
        failed, attempted = runner.run(test, clear_globs=False)
        assert attempted and not failed, name
        names = test.globs
