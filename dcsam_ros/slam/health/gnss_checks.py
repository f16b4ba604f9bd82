"""Whether the fixes of a finished run have placed its map."""

from collections import Counter

from dcsam_ros.slam.results import Finding, SemanticMap

MAX_MISFIT_SHARE = 0.4


def check_fixes(counts: Counter[str], world: SemanticMap, is_fixed: bool) -> list[Finding]:
    if not (given := counts["GNSS fixes"]):
        return []
    used, missed = counts["GNSS fixes used"], counts["GNSS fixes beyond four sigmas"]
    if not used:
        cause = (
            "The saved map has no datum, and localising leaves it so. Extend it once with fixes."
            if is_fixed and world.earth_T_world is None
            else "Their stamps must be on the odometry's clock, and the robot must drive about "
            "ten times their sigma while it has them."
        )
        return [Finding("gnss_unused", f"None of the {given} GNSS fixes was used. {cause}")]
    if missed > MAX_MISFIT_SHARE * used:
        text = (
            f"{missed / used:.0%} of the GNSS fixes lie far from the trajectory. Check their "
            "stamps and sigmas, the antenna's offset, and the odometry's scale and noise."
        )
        return [Finding("gnss_disagrees", text)]
    return []
