"""A pymodbus server for the simulated units at one address."""

import asyncio
from collections.abc import Mapping
from functools import partial
from typing import Any

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import NoSuchIdException
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from simulator.emulators.modbus.bank import Bank, Rejected, Silent

READ_INPUT, WRITE_ONE = 4, 6


async def _answer(
    bank: Bank, function: int, first: int, address: int, count: int, shown: list[int], words: Any
) -> ExcCodes | None:
    try:
        if words is not None:
            await bank.receive()
            bank.write(address, list(words))
        elif function != WRITE_ONE:  # which is answered with what was written
            await bank.receive()
            shown[address - first : address - first + count] = bank.read(
                address, count, function == READ_INPUT
            )
    except Rejected as rejected:
        return ExcCodes(rejected.code)
    except Silent:
        raise NoSuchIdException("silent") from None
    return None


class Server(ModbusTcpServer):
    def __init__(self, host: str, port: int, banks: Mapping[int, Bank]) -> None:
        def device(unit_id: int, bank: Bank) -> SimDevice:
            first, last = min(bank.words), max(bank.words)
            block = SimData(first, values=[0] * (last + 1 - first), datatype=DataType.REGISTERS)
            return SimDevice(unit_id, [block], action=partial(_answer, bank))

        devices = [device(unit_id, bank) for unit_id, bank in banks.items()]
        super().__init__(devices, address=(host, port), ignore_missing_devices=True)
        self._one_client = any(bank.one_client for bank in banks.values())

    @property
    def port(self) -> int:
        assert isinstance(self.transport, asyncio.Server)
        return int(self.transport.sockets[0].getsockname()[1])

    def handle_new_connection(self) -> Any:
        if self._one_client and self.active_connections:
            return _HangUp()
        return super().handle_new_connection()


class _HangUp(asyncio.Protocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        transport.close()
