"""The claims run solves small random models, and checks every claim against independent truth.

    python -m tests.claims --models 5000
    python -m tests.claims --seed 17

A seed stands for one model, and all its data is synthetic. Most seeds stand for a pair of
features, and the others for a plain model in disguise. Only the public interface is used.

    features.py   lists the features, and draws the model of a seed
    parts.py      describes a model as plain data, and knows the true risk of a point
    ambiguity.py  has the mathematics of each ambiguity set
    recourse.py   has the kinds of recourse
    terms.py      has what a constraint brings into the objective, such as an Expectation
    optimum.py    writes the extensive form, which program.py solves with SciPy
    writing.py    writes the Pyomo model, in each of its forms
    nonconvex.py  has the forms whose rows are not convex
    checks.py     compares one report with the truth
    verdicts.py   runs one seed, and sums up many
    disguised.py  has the plain models in disguise

Rare risks need closed forms in place of an extensive form, so they have a run of their own:

    python -m tests.claims.rare --models 200

To add a feature, give it a line in `features.FEATURES`. It is then drawn beside every other one.
Its meaning goes into one class: a term as in terms.py, a set as in ambiguity.py, or a kind of
recourse as in recourse.py.
"""
