"""How a weather file is understood, for a person to check before a run."""

from typing import Any

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.readers.tables.resampling import Interpolant
from voltroom_simulator.readers.weather.record import read_weather_record
from voltroom_simulator.readers.weather.settings import WeatherSettings
from voltroom_simulator.weather.days import Calendar, all_notes

_MAX_GAPS = 100


def weather_report(
    settings: WeatherSettings, plot_points: int
) -> tuple[dict[str, Any], FloatArray]:
    """The facts, ready for JSON, and the chosen day's irradiance as `plot_points` means."""
    source = read_weather_record(settings)
    calendar = Calendar(source, settings)
    days, irradiance = calendar.chosen(), source.irradiances[0]
    gaps = sorted(days.gaps[0], key=lambda gap: gap.kind != "long")[:_MAX_GAPS]
    report = {
        "file": source.series.file_name,
        "day": days.first_day.isoformat(),
        "samples": days.samples,
        "peak_w_m2": round(days.peak_w_m2, 3),
        "insolation_kwh_m2": round(float(days.w_m2.sum()) * days.interval_s / 3.6e6, 6),
        "column": irradiance.name,
        "unit": irradiance.unit.name,
        "plane": "tilted" if irradiance.is_tilted else "horizontal",
        "temperature_column": source.temperature_column,
        "zone": str(days.start.tzinfo),
        "stamps": source.series.stamps,
        "step_s": days.interval_s,
        "start": days.start.isoformat(),
        "end": days.time_at(days.duration_s).isoformat(),
        "latitude": source.site[0] if source.site else None,
        "longitude": source.site[1] if source.site else None,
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
        "notes": all_notes(source, days),
    }
    curve = Interpolant(days.w_m2, days.interval_s)
    return report, curve.means(0.0, days.duration_s / plot_points, plot_points)[:, 0]
