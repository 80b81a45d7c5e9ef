"""The report of a joint model of several types of point."""

from functools import partial

from fanova_jax.display import joint
from fanova_jax.display.batches import most_panels
from fanova_jax.display.blocks import Block, Chart, Judgement, Section, Table
from fanova_jax.display.intensities import plot_intensity
from fanova_jax.display.patterns import plot_points, plot_replicates
from fanova_jax.display.sections import MOST_PANELS, closing_sections, numbers
from fanova_jax.display.windows import Frame
from fanova_jax.posterior.joint import JointPosterior
from fanova_jax.posterior.predictor import unit_effects


def joint_sections(fit: JointPosterior) -> dict[str, Section]:
    """The parameters and the interaction come first; there is no analysis of variance."""
    most, replicated = (
        min(MOST_PANELS, most_panels(Frame(fit.draws).sites)),
        unit_effects(fit.draws),
    )
    link = Chart(
        partial(joint.plot_link, fit),
        "What the source adds to a target's log intensity. The source was fitted along with it, so "
        "the bands carry its uncertainty. A flat line means no dependence.",
    )
    correlations = [
        Chart(
            partial(joint.plot_cross_correlation, fit, most=15),
            "The correlation of one type's log intensity with the other's at a distance, apart "
            "from trends and unstructured effects. The dark band holds it at any one distance with "
            "95% probability, and the light band at all distances at once.",
        ),
        Chart(
            partial(joint.plot_pair_correlation, fit, most=15),
            "How many times as likely a point of one type is at this distance from a point of the "
            "other as it would be without their dependence. Below 1, they avoid each other.",
        ),
    ]
    points = Chart(
        partial(plot_points, fit),
        "The model sees only the counts. Structure within the cells needs a finer grid.",
    )
    intensity = Chart(
        partial(plot_intensity, fit, patterns=bool(replicated), most=most),
        "The fitted density of each type's points, with its covariates.",
    )
    fields = Chart(
        partial(joint.plot_fields, fit, most=most),
        "The independent Gaussian fields from which the link builds the log intensities. A field "
        "that bears a type's name is that type's own.",
    )
    replicates = Chart(
        partial(plot_replicates, fit, most=MOST_PANELS),
        "How much denser or sparser each type is in each pattern than in others, in log units.",
    )
    is_linked = fit.draws.extras["link"].attrs["name"] != "independent"
    return {
        "summary": Section("Parameters", [Judgement(fit.verdict), _parameters(fit)]),
        "link": Section("Link function", [link] * ("link_function" in fit.draws.extras)),
        "correlation": Section("Cross-correlation", correlations * is_linked),
        "points": Section("Points", [points]),
        "intensity": Section("Intensity", [intensity]),
        "fields": Section("Fields", [fields]),
        "replicates": Section("Replicates", [replicates] * bool(replicated)),
        **closing_sections(fit),
    }


def _parameters(fit: JointPosterior) -> Block:
    rows = []
    for name, row in fit.table().iterrows():
        mean, sd, *limits = numbers(list(row), min(row["sd"], abs(row["mean"] - row["lower"])))
        rows.append([str(name), mean, sd, " to ".join(limits[:2]), " to ".join(limits[2:])])
    return Table(
        ["Parameter", "Mean", "sd", "95% interval, equal tails", "95% interval, highest density"],
        rows,
        "link.correlation and link.sd are those of the types' log intensities about their trends. "
        "A field's range is twice its length: the distance at which its correlation has fallen to "
        "about 0.13. A noise is the sd of an unstructured effect.",
    )
