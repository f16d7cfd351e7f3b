"""What a model's dependence can support. Statistics, tests, summaries and advice all ask here.

    units        the independent clusters or rows, and how many a coefficient in effect rests on
    blocks       the one pass over the clusters' blocks that the next two need
    nested       the instruments that live in one cluster
    shift        how far the controls shrink residuals, and the A that undoes it
    variances    whether a variance is rounding or indefinite

Each answer is a property of the model, so it does not depend on what was fitted before.
"""
