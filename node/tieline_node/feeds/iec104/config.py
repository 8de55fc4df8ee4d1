"""An IEC 104 station and its points, as node.json has them."""

from typing import Annotated, Literal, NamedTuple, Self
from urllib.parse import parse_qsl, urlencode, urlsplit

from pydantic import AfterValidator, Field, ValidationError, field_validator

from tieline.errors import InputError, listed
from tieline_node.feeds.settings import Settings, first_fault, not_zero, place

SCHEME, PORT = "iec104", 2404
EVERY_STATION = 65535  # the common address that all stations behind a port answer to
_OPTIONS = ("standby", "interrogate", "t0", "t1", "t3")
_Factor = Annotated[float | None, AfterValidator(not_zero)]


class Point(Settings):
    """The source of one meter's readings in an IEC 104 station."""

    meter: str = Field(description="The meter's id.")
    channel: int = Field(ge=0, lt=2**24, description="The information object address.")
    base: _Factor = Field(None, description="The point's value at 1 pu, in place of `scale`. -1 inverts a switch.")
    scale: _Factor = Field(
        None,
        description="The reading, in its meter's unit, is `scale` times the value, plus `offset`. "
        "A normalized value, which runs from -1 to 1, needs this or `base`.",
    )
    offset: float = Field(0.0, description="Added to the reading, in its meter's unit.")


class Place(NamedTuple):
    """Where a station listens."""

    host: str
    port: int

    def __str__(self) -> str:
        return place(self.host, self.port)

    @classmethod
    def parse(cls, text: str) -> Self:
        """From HOST or HOST:PORT."""
        parts = urlsplit(f"//{text}")
        if not parts.hostname or parts.port == 0 or parts.netloc != text or "@" in text:
            raise ValueError("it must be HOST or HOST:PORT")
        return cls(parts.hostname, parts.port or PORT)


class Station(Settings):
    """One common address of an IEC 60870-5-104 server. Those of one host and port share a connection.

    Its address is `iec104://HOST:PORT/COMMON-ADDRESS`, with options such as `?standby=HOST:PORT&t3=20`.
    """

    protocol: Literal["iec104"] = Field("iec104", description="Tells a station from a PMU stream.")
    host: str = Field(min_length=1, description="A DNS name is looked up at every attempt to connect.")
    port: int = Field(PORT, ge=1, le=65535, description="Its TCP port.")
    common_address: int = Field(ge=1, le=EVERY_STATION, description="The common address of its ASDUs.")
    standby: str | None = Field(
        None, description="`HOST:PORT` of a twin. When one fails the other is tried, and used for as long as it works."
    )
    interrogate: float = Field(
        600, ge=0, le=1e9, description="Seconds between general interrogations; with 0, only where one is needed."
    )
    t0: float = Field(5, ge=0.1, le=255, description="Seconds to wait for the connection and the start of data.")
    t1: float = Field(15, ge=0.1, le=255, description="Seconds to wait for any other answer.")
    t3: float = Field(
        5, ge=0.1, le=172800, description="Seconds between test frames. A silent link is given up within `t3` + `t1`."
    )
    channels: tuple[Point, ...] = Field((), description="Its rows of the channel map.")

    @field_validator("standby")
    @classmethod
    def _is_a_place(cls, standby: str | None) -> str | None:
        return None if standby is None else str(Place.parse(standby))

    @property
    def places(self) -> tuple[Place, ...]:
        """Its own, and then the standby's."""
        return Place(self.host, self.port), *([Place.parse(self.standby)] if self.standby else [])

    @property
    def link(self) -> tuple[object, ...]:
        """All that belongs to the connection, and not to the common address."""
        return self.places, self.t0, self.t1, self.t3, self.interrogate

    @property
    def address(self) -> str:
        """The form that `parse` reads."""
        options = self.model_dump(include=set(_OPTIONS), exclude_defaults=True)
        query = urlencode({name: str(value).removesuffix(".0") for name, value in options.items()}, safe=":[]")
        return f"{SCHEME}://{self.places[0]}/{self.common_address}" + (f"?{query}" if query else "")

    @classmethod
    def parse(cls, address: str) -> Self:
        """From an address such as iec104://10.0.0.7:2404/1. Without a common address, it means all at that port."""
        try:
            parts = urlsplit(address)
            options = dict(parse_qsl(parts.query, keep_blank_values=True))
            if set(options) - set(_OPTIONS):
                raise ValueError(f"the only options are {listed(_OPTIONS)}")
            where = {"host": parts.hostname or "", "port": PORT if parts.port is None else parts.port}
            return cls.model_validate(where | {"common_address": parts.path.strip("/") or EVERY_STATION} | options)
        except ValidationError as error:
            cause = first_fault(error)
        except ValueError as error:
            cause = str(error)
        raise InputError(
            f"{address!r} is not a station's address: {cause}. Write it like iec104://HOST:2404/COMMON-ADDRESS."
        )
