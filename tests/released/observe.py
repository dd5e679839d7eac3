"""coopgrid as another program sees it. The manifest is what these functions saw of the release."""

import contextlib
import dataclasses
import enum
import importlib
import inspect
import io
import json
import os
import re
import runpy
import subprocess
import sys
import time
import typing
import urllib.error
import urllib.request
from pathlib import Path
from unittest import mock

import paho.mqtt.client as mqtt
import typer
from prometheus_client.parser import text_string_to_metric_families

from tests.programs import free_port

FROZEN = Path(__file__).with_name("frozen")
TOKEN = "the-token-of-a-test"
ITEM = re.compile(r"(\[]|\.\d+)$")  # whether a message's list or table by slot has any depends on timing
JSON_TYPES = {dict: "object", list: "list", str: "text", bool: "flag", int: "number", float: "number"}


def coopgrid(*arguments):
    """Exit status and output of a command, in this process."""
    out = io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["coopgrid", *map(str, arguments)]),
        mock.patch.dict(os.environ, COOPGRID_TOKEN=TOKEN),
        mock.patch("logging.root.handlers", []),
        mock.patch("logging.root.level", 30),
        contextlib.redirect_stdout(out),
    ):
        try:
            runpy.run_module("controller", run_name="__main__")
        except SystemExit as end:
            return end.code or 0, out.getvalue()
    return 0, out.getvalue()


def output(*arguments):
    status, text = coopgrid(*arguments)
    assert status == 0, arguments
    return text


def document(*arguments):
    return json.loads(output(*arguments, "--json"))


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.06)  # within the server's 20 requests a second
    return value


@contextlib.contextmanager
def python(*arguments, **environment):
    process = subprocess.Popen([sys.executable, *map(str, arguments)], env=os.environ | environment)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


class Server:
    """`coopgrid run` or `agent` in a process of its own, as a context manager."""

    def __init__(self, *arguments, path=""):
        self.address = f"127.0.0.1:{free_port()}"
        arguments = "-m", "controller", *arguments, "--http", self.address
        paths = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(path)]))
        self._running = python(*arguments, COOPGRID_TOKEN=TOKEN, PYTHONPATH=paths)

    def __enter__(self):
        self.process = self._running.__enter__()
        return self

    def __exit__(self, *error):
        self._running.__exit__(*error)

    def request(self, route, body=None, token=TOKEN):
        """Status and text. With a body it is a POST."""
        headers = {"Authorization": f"Bearer {token}"}
        request = urllib.request.Request(f"http://{self.address}{route}", body, headers)
        try:
            reply = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=30)
        except urllib.error.HTTPError as refusal:
            reply = refusal
        with reply:
            return reply.status, reply.read().decode()

    def get(self, name):
        return json.loads(self.request(f"/api/v1/{name}")[1])

    def serving(self):
        assert self.process.poll() is None, "it has exited"
        with contextlib.suppress(OSError):
            return self.get("status")["broker_connected"]

    def metrics(self):
        return list(text_string_to_metric_families(self.request("/metrics")[1]))

    def stop(self):
        self.process.terminate()
        return self.process.wait(30)


@contextlib.contextmanager
def listening(broker):
    """A client whose `heard` fills with every message, as its sender flagged it."""
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, protocol=mqtt.MQTTv5)
    client.heard, subscribed = [], []
    client.on_message = lambda _, __, message: client.heard.append(message)
    client.on_subscribe = lambda *_: subscribed.append(True)
    client.connect("127.0.0.1", broker.port)
    client.subscribe("#", options=mqtt.SubscribeOptions(qos=1, retainAsPublished=True))
    client.loop_start()
    try:
        wait_for(lambda: subscribed)
        yield client
    finally:
        client.disconnect()
        client.loop_stop()


def shape(*documents):
    """The JSON types found under each path of keys. The items of a list share a path."""
    found = {}

    def visit(path, value):
        found.setdefault(path or ".", set()).update([] if value is None else [JSON_TYPES[type(value)]])
        for key, item in value.items() if isinstance(value, dict) else ():
            visit(f"{path}.{key}", item)
        for item in value if isinstance(value, list) else ():
            visit(f"{path}[]", item)

    for each in documents:
        visit("", each)
    return {path: sorted(types) for path, types in found.items()}


def topics(messages):
    """For each topic, its flags, and its payloads' shape or else their bare texts."""
    found = {}
    for topic in sorted({message.topic for message in messages}):
        own = [message for message in messages if message.topic == topic and message.payload]
        objects = [json.loads(message.payload) for message in own if message.payload.startswith(b"{")]
        found[topic] = {
            "retained": any(message.retain for message in own),
            "qos": max((message.qos for message in own), default=None),
            "fields": {path: types for path, types in shape(*objects).items() if not ITEM.search(path)},
            "texts": sorted({m.payload.decode() for m in own if not m.payload.startswith(b"{")}),
        }
    return found


def metrics(families):
    """Each metric's type, and its series with their labels. The version's value is left out."""

    def series(sample):
        labels = sorted(
            (sample.labels | {"version": "*"} if "version" in sample.labels else sample.labels).items()
        )
        return " ".join([sample.name, *(f"{key}={value}" for key, value in labels)])

    return {each.name: {"type": each.type, "series": sorted(map(series, each.samples))} for each in families}


def commands():
    from controller.cli.main import app

    def choices(annotation):
        if isinstance(annotation, enum.EnumType):
            return [member.value for member in annotation]
        return [choice for part in typing.get_args(annotation) for choice in choices(part)]

    def described(command):
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        named = [(f"argument {k + 1}", each) for k, each in enumerate(arguments)]
        for option in (each for each in command.params if each not in arguments):
            named += [(flag, option) for flag in option.opts + option.secondary_opts]
        parameters = {
            name: {
                "switch": getattr(each, "is_flag", False),
                "repeats": each.multiple or each.nargs == -1,
                "default": each.default,
                "choices": choices(inspect.signature(command.callback).parameters[each.name].annotation),
            }
            for name, each in named
        }
        return parameters | {"required": ", ".join(name for name, each in named if each.required)}

    group = typer.main.get_command(app)
    return {name: described(each) for name, each in {"coopgrid": group, **group.commands}.items()}


def python_name(name):
    """The parameters of a function or constructor, and a class's public members."""

    def parameters(function):
        listed = inspect.signature(function).parameters.values()
        positional = [each.name for each in listed if each.kind is each.POSITIONAL_OR_KEYWORD]
        return {
            "required": " ".join(each.name for each in listed if each.default is each.empty),
            "awaited": inspect.iscoroutinefunction(function),
            "positions": {str(k): name for k, name in enumerate(positional)},
            "defaults": {
                each.name: None if each.default is each.empty else repr(each.default) for each in listed
            },
        }

    module, _, attribute = name.rpartition(".")
    found = getattr(importlib.import_module(module), attribute)
    if not inspect.isclass(found):
        return parameters(found)
    if attribute in ("Site", "InputError"):
        return {"bases": [base.__name__ for base in found.__mro__ if base.__module__ == "builtins"]}
    members = {
        key: parameters(value) if inspect.isfunction(value) else {}
        for key, value in inspect.getmembers(found)
        if not key.startswith("_")
    }
    members |= (
        {field.name: {} for field in dataclasses.fields(found)} if dataclasses.is_dataclass(found) else {}
    )
    return members if attribute in ("Device", "DevicePort") else members | {"()": parameters(found)}


def manifest(name):
    return json.loads((FROZEN / "manifest" / f"{name}.json").read_text())


def lost(released, today, path=""):
    """What the release had and today lacks. Keys and the items of lists may be added."""
    if isinstance(released, dict) and isinstance(today, dict):
        gone = [f"{path}/{key} is gone" for key in released if key not in today]
        kept = (key for key in released if key in today)
        return gone + [line for key in kept for line in lost(released[key], today[key], f"{path}/{key}")]
    if isinstance(released, list) and isinstance(today, list):
        return [f"{path} lacks {item}" for item in released if item not in today]
    return [] if released == today else [f"{path} was {released!r} and is {today!r}"]
