"""An OCPP 1.6J or 2.0.1 server whose chargers follow `evlayers control`. See docs/chargers.md.

Run: python examples/ocpp_server.py RUN --ocpp 1.6

It needs `pip install ocpp websockets`. A charger connects to ws://127.0.0.1:9000/STATION and has
one connector. Nobody is authenticated, so it shows the joining and is no server for a real site.
"""

import argparse
import asyncio
import contextlib
import itertools
import json
import logging
import sys
import time
from collections.abc import Callable, Coroutine
from datetime import UTC, datetime
from typing import Any

from ocpp import v16, v201
from ocpp.charge_point import camel_to_snake_case
from ocpp.routing import after, on
from websockets import ConnectionClosed, serve


class Site:
    """Tells the controller what happens, and sends on its requests. `now` is the server's clock."""

    def __init__(
        self, run: str, version: str, *flags: str, now: Callable[[], datetime] | None = None
    ) -> None:
        self.command = [sys.executable, "-m", "evlayers", "control", run, "--ocpp", version, *flags]
        self.version, self.now = version, now or (lambda: datetime.now(UTC))
        self.points: dict[str, Any] = {}
        self.first_wh: dict[str, float] = {}
        self.sessions: dict[str, str] = {}
        self.numbers = itertools.count(int(time.time()))
        self.process: Any = None
        self.turn, self.tasks = asyncio.Lock(), set()

    def tell(self, event: str, **fields: Any) -> None:
        self.spawn(self.exchange({"event": event, "time": self.now().isoformat(), **fields}))

    def spawn(self, work: Coroutine) -> None:
        self.tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self.tasks.discard)

    async def exchange(self, line: dict[str, Any]) -> None:
        async with self.turn:
            # A controller that has died is started again, and a line may safely be repeated.
            while not (text := await self.ask(line)):
                await self.start()
        answer = json.loads(text)
        for note in answer.get("notes", []) if answer["ok"] else [answer["error"]]:
            logging.warning(note)
        for request in answer.get("requests", []):
            self.spawn(self.send(request))

    async def ask(self, line: dict[str, Any]) -> bytes:
        if self.process is None or self.process.returncode is not None:
            return b""
        self.process.stdin.write(json.dumps(line).encode() + b"\n")
        return await self.process.stdout.readline()

    async def start(self) -> None:
        pipes = dict.fromkeys(("stdin", "stdout"), asyncio.subprocess.PIPE)
        self.process = await asyncio.create_subprocess_exec(*self.command, **pipes, limit=2**24)
        if not await self.process.stdout.readline():
            sys.exit("the controller did not start")

    async def send(self, request: dict[str, Any]) -> None:
        """Without a reply nothing is told: the profile may be in force, or may not."""
        with contextlib.suppress(KeyError, TimeoutError, ConnectionClosed):
            point = self.points[request["charge_point"]]
            reply = await point.call(point.Request(**camel_to_snake_case(request["payload"])))
            accepted = reply is not None and reply.status == "Accepted"
            self.tell("accepted" if accepted else "rejected", request=request["request"])

    async def connect(self, socket: Any) -> None:
        station = socket.request.path.rpartition("/")[2]
        point = (Point16 if self.version == "1.6" else Point201)(station, socket)
        point.site, self.points[station] = self, point
        self.tell("online", station=station)
        with contextlib.suppress(ConnectionClosed):
            await point.start()
        if self.points[station] is point:
            del self.points[station]
            self.tell("offline", station=station)

    def listen(self, port: int) -> serve:
        return serve(self.connect, "127.0.0.1", port, subprotocols=[f"ocpp{self.version}"])

    def plug_in(self, station: str, transaction: int | str, driver: str | None) -> None:
        session = self.sessions[station] = f"{station}/{transaction}"
        self.tell(
            "plug_in", session=session, station=station, transaction=transaction, driver=driver
        )

    def update(self, station: str, wh: float | None, paused: bool, ended: bool) -> None:
        """`wh` is the meter's total. A car that pauses before it has drawn may be on a timer."""
        if (session := self.sessions.get(station)) is None:
            return
        if wh is not None:
            kwh = (wh - self.first_wh.setdefault(station, wh)) / 1000
            self.tell("meter", session=session, kwh=kwh)
            if paused and kwh > 0 and not ended:
                self.tell("full", session=session)
        if ended:
            self.tell("plug_out", session=self.sessions.pop(station))
            self.first_wh.pop(station, None)


def watt_hours(readings: list[dict[str, Any]]) -> float | None:
    energy = "Energy.Active.Import.Register"
    for sample in (each for reading in readings[::-1] for each in reading["sampled_value"]):
        if sample.get("measurand", energy) == energy and "phase" not in sample:
            unit = sample.get("unit_of_measure", sample)
            power = unit.get("multiplier", 0) + 3 * (unit.get("unit") == "kWh")
            return float(sample["value"]) * 10**power
    return None


class Point16(v16.ChargePoint):
    """Events are told `after` the reply, so that a transaction exists before its profile comes."""

    Request, site, transaction, paused = v16.call.SetChargingProfile, None, 0, False

    @on("BootNotification")
    def boot(self, **_: Any) -> Any:
        return v16.call_result.BootNotification(self.site.now().isoformat(), 300, "Accepted")

    @on("Heartbeat")
    def beat(self) -> Any:
        return v16.call_result.Heartbeat(self.site.now().isoformat())

    @on("Authorize")
    def authorize(self, **_: Any) -> Any:
        return v16.call_result.Authorize({"status": "Accepted"})

    @on("StartTransaction")
    def number(self, **_: Any) -> Any:
        self.transaction = next(self.site.numbers)
        return v16.call_result.StartTransaction(self.transaction, {"status": "Accepted"})

    @after("StartTransaction")
    def begun(self, id_tag: str, meter_start: int, **_: Any) -> None:
        self.site.plug_in(self.id, self.transaction, id_tag)
        self.site.first_wh[self.id], self.paused = meter_start, False

    @on("StatusNotification")
    def status(self, status: str, **_: Any) -> Any:
        self.paused = status == "SuspendedEV"
        return v16.call_result.StatusNotification()

    @on("MeterValues")
    def read(self, meter_value: list[dict[str, Any]], **_: Any) -> Any:
        self.site.update(self.id, watt_hours(meter_value), self.paused, ended=False)
        return v16.call_result.MeterValues()

    @on("StopTransaction")
    def stop(self, meter_stop: int, **_: Any) -> Any:
        self.site.update(self.id, meter_stop, paused=False, ended=True)
        return v16.call_result.StopTransaction()


class Point201(v201.ChargePoint):
    Request, site = v201.call.SetChargingProfile, None

    @on("BootNotification")
    def boot(self, **_: Any) -> Any:
        return v201.call_result.BootNotification(self.site.now().isoformat(), 300, "Accepted")

    @on("Heartbeat")
    def beat(self) -> Any:
        return v201.call_result.Heartbeat(self.site.now().isoformat())

    @on("Authorize")
    def authorize(self, **_: Any) -> Any:
        return v201.call_result.Authorize({"status": "Accepted"})

    @on("StatusNotification")
    def status(self, **_: Any) -> Any:
        return v201.call_result.StatusNotification()

    @on("TransactionEvent")
    def noted(self, **_: Any) -> Any:
        return v201.call_result.TransactionEvent()

    @after("TransactionEvent")
    def happened(self, event_type: str, transaction_info: dict[str, Any], **rest: Any) -> None:
        if event_type == "Started":
            driver = rest.get("id_token", {}).get("id_token")
            self.site.plug_in(self.id, transaction_info["transaction_id"], driver)
        paused = transaction_info.get("charging_state") == "SuspendedEV"
        wh = watt_hours(rest.get("meter_value", []))
        self.site.update(self.id, wh, paused, ended=event_type == "Ended")


async def main() -> None:
    parser = argparse.ArgumentParser(description="Other flags go to 'evlayers control'.")
    parser.add_argument("run")
    parser.add_argument("--ocpp", choices=("1.6", "2.0.1"), default="1.6")
    parser.add_argument("--port", type=int, default=9000)
    args, flags = parser.parse_known_args()
    site = Site(args.run, args.ocpp, *flags)
    async with site.listen(args.port):
        while True:
            site.tell("tick")
            await asyncio.sleep(60 - time.time() % 60)


if __name__ == "__main__":
    asyncio.run(main())
