"""A summary of how a weather file is read, for a person to check before a run."""

from typing import Any

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.readers.tables.resampling import Interpolant
from voltroom_simulator.readers.weather.settings import WeatherSettings
from voltroom_simulator.weather.days import read_days, weather_notes

_MAX_GAPS = 100
"""A judgement that keeps the summary readable. Long gaps are kept before the others."""


def weather_report(
    settings: WeatherSettings, plot_points: int, may_be_output: bool = True
) -> tuple[dict[str, Any], FloatArray]:
    """Return the summary for JSON, and the chosen day's irradiance as `plot_points` means."""
    record, calendar, days = read_days(settings)
    irradiance = record.irradiances[0]
    if record.is_output and not may_be_output:
        raise InputError(
            f'{record.series.file_name}: "{irradiance.name}" is electrical, and not '
            "irradiance. `voltroom profile` shows it, and --irradiance plays it as plant output."
        )
    gaps = sorted(days.gaps[0], key=lambda gap: gap.kind != "long")[:_MAX_GAPS]
    report = {
        "file": record.series.file_name,
        "day": days.first_day.isoformat(),
        "samples": days.samples,
        "peak_w_m2": round(days.peak_w_m2, 3),
        "insolation_kwh_m2": round(float(days.w_m2.sum()) * days.interval_s / 3.6e6, 6),
        "column": irradiance.name,
        "unit": irradiance.unit.name,
        "plane": "tilted" if irradiance.is_tilted else "horizontal",
        "temperature_column": record.temperature_column,
        "zone": str(days.start.tzinfo),
        "stamps": record.series.stamps,
        "step_s": days.interval_s,
        "start": days.start.isoformat(),
        "end": days.time_at(days.duration_s).isoformat(),
        "latitude": record.site[0] if record.site else None,
        "longitude": record.site[1] if record.site else None,
        "days": len(calendar.days),
        "first_day": calendar.days[0].isoformat(),
        "last_day": calendar.days[-1].isoformat(),
        "gaps": [
            {
                "start": days.time_at(gap.offset_s).isoformat(),
                "duration_s": gap.duration_s,
                "kind": gap.kind,
            }
            for gap in sorted(gaps)
        ],
        "notes": weather_notes(record, days),
    }
    curve = Interpolant(days.w_m2, days.interval_s)
    return report, curve.means(0.0, days.duration_s / plot_points, plot_points)[:, 0]
