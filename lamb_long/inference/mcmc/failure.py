"""Finding the step and the feature at which a chain stopped being finite."""

from typing import Any

import jax
import numpy as np

from ...data.panel.schema import Schema
from ...errors import SamplingError
from ...kernels.mcmc.chain import audit
from ...model.layout import lay_out
from ...runtime import compiled
from .chains import Chain
from .runner import block_arguments


def explain(chain: Chain, schema: Schema, device: Any) -> SamplingError:
    """Rerun the chain's failed block with checks, and describe the first that fails."""
    finite = compiled.call(audit, *jax.tree.map(np.asarray, block_arguments(chain)), device=device)
    failures = [(int(ok.all(1).argmin()), key) for key, ok in finite.items() if not ok.all()]
    where = f"within the block after sweep {chain.sweeps_done}"
    if failures:
        sweep, (_, block, group) = first = min(failures)
        where = f"at sweep {chain.sweeps_done + sweep + 1}, in the {block.replace('_', ' ')} step"
        if group == len(lay_out(schema)):
            where += " of the event"
        elif group >= 0:
            bad = lay_out(schema)[group].features[~finite[first[1]][sweep]]
            names = ", ".join(repr(schema.features[index].name) for index in bad[:5])
            where += f" of feature {names}" + (f" and {len(bad) - 5} more" if len(bad) > 5 else "")
    return SamplingError(
        f"Chain {chain.index} stopped being finite {where}. Look for extreme values, a family "
        "that does not suit the data, or extreme priors."
    )
