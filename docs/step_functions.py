"""A Griffe extension for the reference: SpikeInterface makes `fast_bandpass` and its like from classes, at run time."""

import griffe


class StepFunctions(griffe.Extension):
    def on_module_members(self, *, mod, **_):
        for name, member in list(mod.members.items()):
            call = member.value if isinstance(member, griffe.Attribute) else None
            if isinstance(call, griffe.ExprCall) and str(call.function) == "define_function_handling_dict_from_class":
                source = mod[str(call.arguments[0]).removeprefix("source_class=")]
                parameters = griffe.Parameters(*list(source["__init__"].parameters)[1:])
                mod.set_member(name, griffe.Function(name, parameters=parameters, docstring=source.docstring))
