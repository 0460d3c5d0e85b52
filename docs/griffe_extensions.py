"""Griffe extensions that correct how the reference is read from the source."""

import re

import griffe


class Choices(griffe.Extension):
    """Griffe takes the first of the choices in ``name : {"a", "b"}`` for the default, whatever the entry says."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = re.sub(r"^(\w+ : )\{(.*?)\}", r"\1one of \2", obj.docstring.value, flags=re.MULTILINE)


class VerbatimTypes(griffe.Extension):
    """Griffe reads a type such as ``float, None or "auto"`` as Python, and shows it as a tuple without the quotes."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:  # A no-break space is not valid in Python, so Griffe keeps the type as text.
            obj.docstring.value = re.sub(r"^(\w+ : .*) or ", "\\1 or\u00a0", obj.docstring.value, flags=re.MULTILINE)


class SeeAlso(griffe.Extension):
    """Griffe joins the lines of "See Also" into one paragraph. This makes them a list of links."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?<=See Also\n--------\n)(.+\n)+", self._as_list, obj.docstring.value)

    @staticmethod
    def _as_list(section):
        items = []
        for line in section[0].splitlines():
            names, _, description = line.partition(" : ")
            links = ", ".join(f"[`{name}`][spikeinterface_adswtteo.{name}]" for name in names.split(", "))
            items.append(f"- {links}: {description}\n" if description else f"- {links}\n")
        return "".join(items)


class StepFunctions(griffe.Extension):
    """SpikeInterface makes `fast_bandpass` and the other steps from classes at run time, which Griffe cannot see."""

    def on_module_members(self, *, mod, **_):
        for name, member in list(mod.members.items()):
            call = member.value if isinstance(member, griffe.Attribute) else None
            if isinstance(call, griffe.ExprCall) and str(call.function) == "define_function_handling_dict_from_class":
                source = mod[str(call.arguments[0]).removeprefix("source_class=")]
                parameters = griffe.Parameters(*list(source["__init__"].parameters)[1:])
                mod.set_member(name, griffe.Function(name, parameters=parameters, docstring=source.docstring))
