"""Membership by Laplace's method in every component, as earlier releases computed it."""

from scipy import special

from lamb_long.data import prepare_new
from lamb_long.kernels.model.laplace import find_mode, for_each_cluster
from lamb_long.model.layout import lay_out
from lamb_long.model.packing import pack
from lamb_long.model.padding import Capacity, round_up
from lamb_long.posterior.draws import snapshot_effects
from lamb_long.posterior.prediction import Predictor
from lamb_long.runtime import compiled


def _evidence(model, *known):
    return for_each_cluster(lambda *given: find_mode(model, *given)[1].log_likelihood, *known)


def predict(fit, data):
    fitted = Predictor.of(fit._clustering)
    panel = prepare_new(fitted.schema, data)
    capacity = Capacity(round_up(n := len(panel.ids), coarse=True), small=False, shard=True)
    model = pack(panel, fitted.priors, fit.n_factors, capacity)
    effects = snapshot_effects(fitted.snapshots, lay_out(panel.schema))
    evidence = compiled.call(_evidence, model, effects, fitted.means, fitted.precisions)[..., :n]
    weights = special.softmax((evidence + special.xlogy(1, fitted.weights))[:, :-1], axis=1)
    total = (weights.mT @ fitted.matches).sum(0)
    return total / total.sum(1, keepdims=True)
