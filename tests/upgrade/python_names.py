"""A script that prints the public Python names of the installation that runs it, with their arguments."""

import inspect
import json

import tieline
from tieline_node.config import NodeConfig
from tieline_node.feeds import ScadaSender
from tieline_node.keys import KeyPair
from tieline_node.sockets import Sockets


def arguments_of(function):
    return [
        {"name": one.name, "kind": one.kind.name, "default": None if one.default is one.empty else repr(one.default)}
        for one in inspect.signature(function).parameters.values()
    ]


names = {name: getattr(tieline, name) for name in tieline.__all__}
calls = {name: value for name, value in names.items() if inspect.isfunction(value)}
calls |= {"Estimator": tieline.Estimator, "Sockets": Sockets, "ScadaSender": ScadaSender}
for method in (tieline.Estimator.estimate, tieline.Result.to_pandas, NodeConfig.read, KeyPair.read, ScadaSender.send):
    calls[method.__qualname__] = method
classes = {name: value for name, value in names.items() if inspect.isclass(value)}
members = {
    name: [member for member in (*dir(value), *getattr(value, "__dataclass_fields__", ())) if member[0] != "_"]
    + [base.__name__ for base in value.__mro__]
    for name, value in classes.items()
}
print(json.dumps({"calls": {name: arguments_of(call) for name, call in calls.items()}, "members": members}))
