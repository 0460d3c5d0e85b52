"""Griffe extensions that correct how the reference is read from the source."""

import re

import griffe


class Choices(griffe.Extension):
    """Griffe takes the first of the choices in ``name : {"a", "b"}`` for the default, whatever the entry says."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = re.sub(r"^(\w+ : )\{(.*?)\}", r"\1one of \2", obj.docstring.value, flags=re.MULTILINE)


class StepFunctions(griffe.Extension):
    """SpikeInterface makes `fast_bandpass` and the other steps from classes at run time, which Griffe cannot see."""

    def on_module_members(self, *, mod, **_):
        for name, member in list(mod.members.items()):
            call = member.value if isinstance(member, griffe.Attribute) else None
            if isinstance(call, griffe.ExprCall) and str(call.function) == "define_function_handling_dict_from_class":
                source = mod[str(call.arguments[0]).removeprefix("source_class=")]
                parameters = griffe.Parameters(*list(source["__init__"].parameters)[1:])
                mod.set_member(name, griffe.Function(name, parameters=parameters, docstring=source.docstring))
