"""Read YAML as a statistician means it. Every config file, and every list in a scenario, is read here.

PyYAML follows YAML 1.1, in which `2:1` is 121 in base 60, `050` is 40 in octal, and `1e3` is text. Here
`2:1` is text and `1e3` is a number, as they are on the command line, and `050` is refused. Any number
serves as a seed, so `seed: 01234` keeps its octal value, and with it its data, and gets a warning.
"""

import re
import warnings
from pathlib import Path
from typing import Any

import yaml
from yaml.constructor import ConstructorError

from workbench.errors import InputError

_TAG = "tag:yaml.org,2002:"
_WITH_EXPONENT = re.compile(
    r"[-+]?[0-9]+(_[0-9]+)*(\.[0-9_]*)?[eE][-+]?[0-9]+$|[-+]?\.[0-9]+([eE][-+]?[0-9]+)?$"
)
# Octal 007 is still 7. But 000 is what is left of 1,000 in a list.
_LEADING_ZERO = re.compile(r"[-+]?(0+[1-7][0-7]+|000)")
_SEED_KEY = re.compile(r"(\w+_)?seed|random_state")


class _Loader(yaml.SafeLoader):
    def construct_number(self, node: yaml.ScalarNode) -> Any:
        text = node.value
        if ":" in text:
            return text
        if _LEADING_ZERO.fullmatch(text.replace("_", "")):
            problem = (
                f"{text} starts with a zero. Write numbers with no leading zero or thousands separator, "
                "and put a label in quotes"
            )
            raise ConstructorError(None, None, problem, node.start_mark)
        return self.construct_yaml_int(node) if node.tag == f"{_TAG}int" else self.construct_yaml_float(node)

    def construct_path(self, _class_name: str, node: yaml.SequenceNode) -> str:
        """What `yaml.dump` makes of a `pathlib.Path`."""
        return str(Path(*self.construct_sequence(node)))

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        """PyYAML would keep the last of two equal keys."""
        node = super().compose_mapping_node(anchor)
        seen = set()
        for key, value in node.value:
            if isinstance(key, yaml.ScalarNode) and key.tag != f"{_TAG}merge":
                if key.value in seen:
                    raise ConstructorError(None, None, f"found duplicate key {key.value}", key.start_mark)
                seen.add(key.value)
                if _SEED_KEY.fullmatch(key.value) and value.tag == f"{_TAG}int":
                    self.keep_octal_seed(key.value, value)
        return node

    def keep_octal_seed(self, key: str, node: yaml.ScalarNode) -> None:
        if _LEADING_ZERO.fullmatch(node.value.replace("_", "")):
            seed = self.construct_yaml_int(node)
            warnings.warn(
                f"{key}: {node.value} starts with a zero, so YAML reads it in octal, as {seed}. "
                f"Write {key}: {seed} to keep the same data.",
                stacklevel=1,
            )
            node.value = str(seed)


_Loader.add_implicit_resolver(f"{_TAG}float", _WITH_EXPONENT, list("-+0123456789."))
_Loader.add_constructor(f"{_TAG}int", _Loader.construct_number)
_Loader.add_constructor(f"{_TAG}float", _Loader.construct_number)
_Loader.add_constructor(f"{_TAG}timestamp", yaml.SafeLoader.yaml_constructors[f"{_TAG}str"])
_Loader.add_multi_constructor(f"{_TAG}python/object/apply:pathlib.", _Loader.construct_path)


def parse_yaml(text: str, source: object) -> Any:
    """The value that some text holds. `source` says where it is, for a message."""
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark and "\n" in text else ""
        raise InputError(f"{source} is not readable YAML{line}: {error.problem}.") from None
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{source} is not readable YAML: {error}") from None


def read_yaml(path: Path) -> dict[str, Any]:
    """The keys and values in a file."""
    try:
        text = path.read_text(encoding="utf-8")
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is not readable YAML: {error}") from None
    content = parse_yaml(text, path)
    if not isinstance(content, dict | None):
        raise InputError(f"{path} must hold keys and values, such as `replicates: 100`.")
    return {str(key): value for key, value in (content or {}).items()}
