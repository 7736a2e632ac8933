"""A study of several modules whose methods each reach one number by another route.

Every `@` followed by a route's name stands for that route's number, so a test can edit any one of them.
"""

import re

MAIN = """
import abc, collections, contextlib, contextvars, dataclasses, enum, functools, importlib, itertools, logging
import operator, pathlib, sqlite3, sys, threading, types, typing
import numba, numpy as np, pandas as pd
from scipy import stats
import xml.dom.minidom
import workbench as wb
import helpers, pkg.est, space.inner.leaf
from helpers import decorate, DATABASE
from pkg import rel
from starred import *

CONSTANT = @constant
TABLE = pd.DataFrame({"a": [@table], "b": ["text"]})
OBJECTS = np.array([lambda: @object_array], dtype=object)
FROZEN = stats.norm(@frozen)
PARTIAL = functools.partial(max, @partial)
LOCK, LOCAL, LOG = threading.Lock(), threading.local(), logging.getLogger(__name__)
SPACE = types.SimpleNamespace(f=lambda: @namespace)
VARIABLE = contextvars.ContextVar("variable", default=@context)
ENDLESS = (@generator for _ in itertools.count())
CONNECTION = sqlite3.connect(":memory:")
CONNECTION.execute("create table t (x)")
for row in [@connection]:
    CONNECTION.execute("insert into t values (?)", [row])
HIDDEN = @evaluated
QUERIED = @query
helpers.SET_FROM_OUTSIDE = @patched
Metres = typing.NewType("Metres", float)

class Base(abc.ABC):
    def inherited(self): return @inherited
class Child(Base):
    def inherited(self): return super().inherited()
class Maker:
    @classmethod
    def make(cls): return @class_method
class Private:
    _k = @private
    @property
    def _value(self): return self._k
class Lazy:
    @functools.cached_property
    def value(self): return @cached_property
class Remembers:
    @functools.lru_cache
    def value(self): return @cached_method
@dataclasses.dataclass(frozen=True, slots=True)
class Options:
    k: Metres = @dataclass
    extra: list = dataclasses.field(default_factory=list)
class Pair(typing.NamedTuple):
    k: float = @named_tuple
PAIR = Pair(@named_tuple_instance)
class Colour(enum.Enum):
    RED = @enum
class Plugin: pass
class Found(Plugin):
    k = @subclass
REGISTRY = {}
class Registered:
    def __init_subclass__(cls, key): REGISTRY[key] = cls
class Member(Registered, key="member"):
    k = @registry
STATE = {"db": sqlite3.connect(":memory:"), "k": 0}
def configure(): STATE["k"] = @changed_later
configure()
class Holder:
    def __init__(self, k):
        self.db, self.k = sqlite3.connect(":memory:"), k
    def __call__(self, data): return {"t": self.db.execute("select ?", [self.k]).fetchone()[0]}

@functools.singledispatch
def dispatch(x): return 0
@dispatch.register
def _(x: int): return @dispatch
@contextlib.contextmanager
def managed(): yield @manager
@np.vectorize
def vectorised(x): return @vectorised
@numba.njit
def inner(): return @jitted
@numba.njit
def jitted(): return inner()
@decorate
def decorated(): return 0
def by_name(): return @globals
def by_module(): return @this_module
def recursive(n=2): return recursive(n - 1) if n else @recursive
def counter(k):
    lock = threading.RLock()
    def put(new):
        nonlocal k
        k = new
    def get():
        with lock: return k
    return put, get
PUT, GET = counter(0)
def late():
    from lazily import f
    return f()
def locked():
    with LOCK, managed() as value:
        LOCAL.value = value
        LOG.debug("got it")
    return LOCAL.value
FROM_PYTHON = np.frompyfunc(lambda x: @ufunc, 1, 1)

@wb.register_dgp
def source(rng): return 0, {"t": @simulated}
@wb.register_dgp
def nothing(rng): return 0, {"t": 0.0}
holder = Holder(@instance)
wb.register_method(holder, name="instance")
wb.register_method(functools.partial(lambda data, k: {"t": k}, k=@named_partial), name="named_partial")
"""
ROUTES = {
    "constant": "CONSTANT",
    "table": "TABLE.a[0]",
    "object_array": "OBJECTS[0]()",
    "frozen": "FROZEN.mean()",
    "partial": "PARTIAL(0)",
    "namespace": "SPACE.f()",
    "context": "VARIABLE.get()",
    "generator": "next(ENDLESS)",
    "connection": "CONNECTION.execute('select x from t').fetchone()[0]",
    "imported_connection": "DATABASE.execute('select x from t').fetchone()[0]",
    "evaluated": "eval('hidden'.upper())",
    "query": "pd.DataFrame({'a': range(1, 9)}).query('a == @QUERIED').a.sum()",
    "patched": "helpers.patched()",
    "inherited": "Child().inherited()",
    "class_method": "Maker.make()",
    "private": "Private()._value",
    "cached_property": "Lazy().value",
    "cached_method": "Remembers().value()",
    "dataclass": "dataclasses.replace(Options()).k",
    "named_tuple": "Pair().k",
    "named_tuple_instance": "PAIR.k",
    "enum": "Colour.RED.value",
    "subclass": "Plugin.__subclasses__()[-1].k",
    "dispatch": "dispatch(1)",
    "manager": "locked()",
    "vectorised": "vectorised(1)",
    "jitted": "jitted()",
    "library": "xml.dom.minidom.parseString('<a b=\"@library\"/>').firstChild.getAttribute('b')",
    "registry": "REGISTRY['member'].k",
    "changed_later": "STATE['k']",
    "ufunc": "FROM_PYTHON(1)",
    "decorator": "decorated()",
    "globals": "globals()['by_' + 'NAME'.lower()]()",
    "this_module": "getattr(sys.modules[__name__], 'BY_MODULE'.lower())()",
    "recursive": "recursive()",
    "closure": "PUT(@closure) or GET()",
    "late": "late()",
    "submodule": "pkg.est.f()",
    "relative": "rel.f()",
    "namespace_package": "space.inner.leaf.f()",
    "attribute": "getattr(helpers, 'COMPUTED'.lower())()",
    "star": "starry()",
    "import_module": "importlib.import_module('ELSEWHERE'.lower()).f()",
    "simulated": "wb.simulate('source')[1]['t']",
}
FILES = {
    "helpers.py": """
import functools, sqlite3
SET_FROM_OUTSIDE = 0
DATABASE = sqlite3.connect(":memory:")
DATABASE.execute("create table t as select @imported_connection as x")
def patched(): return SET_FROM_OUTSIDE
def computed(): return @attribute
def decorate(f):
    @functools.wraps(f)
    def wrapper(): return f() + @decorator
    return wrapper
""",
    "starred.py": "def starry(): return @star\n",
    "lazily.py": "def f(): return @late\n",
    "elsewhere.py": "from pkg.deep import ZERO\ndef f(): return ZERO + @import_module\n",
    "pkg/__init__.py": "",
    "pkg/est.py": "def f(): return @submodule\n",
    "pkg/deep.py": "ZERO = 0\ndef g(): return @relative\n",
    "pkg/rel.py": "def f():\n    from .deep import g\n    return g()\n",
    "space/inner/leaf.py": "def f(): return @namespace_package\n",
    "study.py": MAIN
    + "".join(
        f"@wb.register_method(name={name!r})\ndef via_{name}(data): return {{'t': float({route})}}\n"
        for name, route in ROUTES.items()
    ),
}
METHODS = [*ROUTES, "instance", "named_partial"]
UNCOPYABLE = {
    "context",
    "generator",
    "connection",
    "imported_connection",
    "ufunc",
    "instance",
    "changed_later",
}
# Those that a worker can be sent. The others run in the user's own process.
SENDABLE = [name for name in METHODS if name not in UNCOPYABLE]
STUDY = {
    "sweep": {"dgp": "nothing"},
    "methods": METHODS,
    "measures": ["estimate"],
    "replicates": 2,
    "jobs": 1,
    "plots": [],
}


def write(folder, numbers, sendable=False):
    """The study's files, in which each method returns its entry of `numbers`."""
    slot = re.compile(rf"(?<!^)(?<!    )@({'|'.join(METHODS)})\b", re.MULTILINE)
    for name, text in FILES.items():
        if sendable:  # `globals()` reaches every function, so none may name what cannot be copied
            text = re.sub(rf"(?m)^(def via_(?:{'|'.join(UNCOPYABLE)})\(data\)):.*", r"\1: pass", text)
            text = text.replace('"db": sqlite3.connect(":memory:"), ', "")
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(slot.sub(lambda match: f"{numbers[match[1]]}.0", text))
