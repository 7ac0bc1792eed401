"""InfluxQL for the dashboards. The foundation SDK has no builder for it."""

from dataclasses import dataclass, replace

from grafana_foundation_sdk.cog.variants import Dataquery
from grafana_foundation_sdk.models.common import DataSourceRef

from voltroom.recorder.grafana.content import UID

SOURCE = DataSourceRef(type_val="influxdb", uid=UID)


def matches(tag: str) -> str:
    """The condition that a tag has its variable's value.

    It is a regular expression, since only there does Grafana escape whatever an id may hold.
    """
    return f'"{tag}" =~ /^${{{tag}:regex}}$/'


THIS_RUN = f"{matches('feeder')} AND {matches('run')}"
THIS_PLANT = matches("plant")


@dataclass(frozen=True)
class Query(Dataquery):
    """An InfluxQL query. It serves as both the SDK's query and its builder."""

    text: str
    alias: str = "$col"
    shape: str = "time_series"
    ref_id: str = "A"

    def build(self) -> "Query":
        return self

    def to_json(self) -> dict[str, object]:
        return {
            "refId": self.ref_id,
            "datasource": SOURCE,
            "rawQuery": True,
            "query": self.text,
            "alias": self.alias,
            "resultFormat": self.shape,
        }


class AnnotationTarget(Query):
    def to_json(self) -> dict[str, object]:
        columns = {"textColumn": "message", "tagsColumn": "kind"}
        return super().to_json() | columns | {"fromAnnotations": True}


def select(measurement: str, columns: dict[str, str], *conditions: str, rest: str = "") -> str:
    """A SELECT over the chosen feeder and run. `columns` maps labels to expressions."""
    chosen = ", ".join(f'{expression} AS "{label}"' for label, expression in columns.items())
    where = " AND ".join([THIS_RUN, *conditions])
    return f'SELECT {chosen} FROM "{measurement}" WHERE {where} {rest}'.rstrip()


def over_time(measurement: str, columns: dict[str, str], *conditions: str) -> Query:
    """A series for each column, which is named by its key."""
    rest = "GROUP BY time($__interval) fill(none)"
    return Query(select(measurement, columns, *conditions, "$timeFilter", rest=rest))


def for_each(
    tag: str, measurement: str, expression: str, *conditions: str, label: str = ""
) -> Query:
    """A series for each value of a tag."""
    rest = f'GROUP BY time($__interval), "{tag}" fill(none)'
    text = select(measurement, {"value": expression}, *conditions, "$timeFilter", rest=rest)
    return Query(text, f"$tag_{tag} {label}".rstrip())


def latest(measurement: str, expression: str, *conditions: str) -> Query:
    """One value, from the dashboard's time range."""
    return Query(select(measurement, {"value": expression}, *conditions, "$timeFilter"))


def newest_rows(
    measurement: str, columns: dict[str, str], *conditions: str, count: int = 100
) -> Query:
    """A table of the newest points."""
    rest = f"ORDER BY time DESC LIMIT {count}"
    return Query(select(measurement, columns, *conditions, "$timeFilter", rest=rest), shape="table")


def row_for_each(tag: str, measurement: str, columns: dict[str, str], *conditions: str) -> Query:
    """A table with a row for each value of a tag."""
    text = select(measurement, columns, *conditions, rest=f'GROUP BY "{tag}"')
    return Query(text, shape="table")


def with_ref_ids(queries: tuple[Query, ...]) -> list[Query]:
    return [replace(query, ref_id=chr(ord("A") + k)) for k, query in enumerate(queries)]
