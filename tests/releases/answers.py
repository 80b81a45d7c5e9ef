"""What a user can ask of a saved fit, by public names alone."""

import numpy as np

import fanova_jax as fj


def few(values, most=40):
    """Evenly spread entries, which keeps the record small."""
    flat = np.asarray(values, dtype=float).ravel()
    return flat[np.linspace(0, len(flat) - 1, min(most, len(flat))).round().astype(int)]


def from_the_draws(fit):
    found = {f"table {name}": column for name, column in fit.table().items()}
    found |= {f"effect {term}": fit.effect(term) for term in fit.terms}
    found |= {f"parameter {name}": draws for name, draws in fit.hyperparameters.items()}
    found |= {"cell_mean": fit.cell_mean()}
    if hasattr(fit, "intensity"):
        found["intensity"] = fit.intensity()
    if hasattr(fit, "fields"):
        found |= {f"field {name}": fit.field(name) for name in fit.fields}
        found["pair_correlation"] = fit.pair_correlation()
    return found


def from_the_model(fit):
    """Predictions at the data's sites and between them, and the model's own density."""
    model, over = fit.model, list(fit.layout.over)
    is_joint = isinstance(model, fj.JointCox)
    found = {}
    if hasattr(model, "counts"):
        found |= {f"counts {name}": model.counts[name] for name in ("count", "area")}
    if is_joint:
        found["cross_correlation"] = fit.cross_correlation(distance=[0.1, 0.7])
        if model.recipe()["unit"]:
            return found
    rows = fit.layout.rows.reset_index(drop=True)
    rows = rows.iloc[few(range(len(rows)), 6).astype(int)].astype(dict.fromkeys(over, float))
    rows.loc[rows.index[::2], over] = 0.9 * rows[over].iloc[::2] + 0.1 * rows[over].mean()
    for kind in ("link", "mean", "observation"):
        found[f"predict {kind}"] = fit.predict(rows, kind, seed=1)
    if not is_joint:
        found["cell_mean at"] = fit.cell_mean(at=rows[over])
    if not is_joint and fit.draws.family == "gaussian":
        first = {name: draws.to_numpy()[0, 0] for name, draws in fit.hyperparameters.items()}
        found["log_marginal"] = model.log_marginal(first)
    return found


def answers(fit):
    return {name: few(v) for name, v in (from_the_draws(fit) | from_the_model(fit)).items()}
