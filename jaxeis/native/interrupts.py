"""Ctrl-C. XLA runs a short program on the thread that called it, and Python's handlers then wait for that thread.

So long loops count their work, and now and then let Python run its handlers. If one raises, the kernel stops, its
results become NaN and -1, and the exception is raised as soon as Python has control again.
"""

import threading
from collections.abc import Sequence
from math import prod

from .function import Function
from .graph import Node, While, statements
from .values import BOOL, INDEX, Value

WATCH_BYTES = 64
"""Ahead of each worker's scratch space. The words are the work left until the next poll, the job, and `@poll`."""
_WORK_BETWEEN_POLLS = 2**26
"""In numbers computed, which is some hundredths of a second."""
_FEWEST_STATEMENTS, _MOST_WORK = 64, 2**20
"""A smaller loop does not count, as that would show in its time. No pass counts for more than the second."""

_TEXT = """
declare i32 @PyThread_get_thread_ident()
declare i32 @PyGILState_Ensure()
declare void @PyGILState_Release(i32)
declare i32 @PyErr_CheckSignals()
declare void @PyErr_Fetch(i8**, i8**, i8**)
declare void @PyErr_Restore(i8*, i8*, i8*)
declare i32 @Py_AddPendingCall(i32 (i8*)*, i8*)
@kind = private global i8* null
@value = private global i8* null
@traceback = private global i8* null

define private i32 @raise(i8* %unused) {
  %kind = load i8*, i8** @kind
  %value = load i8*, i8** @value
  %traceback = load i8*, i8** @traceback
  store i8* null, i8** @kind
  call void @PyErr_Restore(i8* %kind, i8* %value, i8* %traceback)
  ret i32 -1
}
define private i1 @is_main() {
  %thread = call i32 @PyThread_get_thread_ident()
  %same = icmp eq i32 %thread, [main]
  ret i1 %same
}
define private i64 @is_pending() {
  %main = call i1 @is_main()
  %kind = load i8*, i8** @kind
  %held = icmp ne i8* %kind, null
  %both = and i1 %main, %held
  %found = zext i1 %both to i64
  ret i64 %found
}
define private i1 @is_stopped(i64 %job) {
  %at = add i64 %job, 80
  %pointer = inttoptr i64 %at to i64*
  %flag = load atomic i64, i64* %pointer seq_cst, align 8
  %stopped = icmp ne i64 %flag, 0
  ret i1 %stopped
}
define private i1 @poll(i64 %watch) {
entry:
  call void @set(i64 %watch, i64 0, i64 [work])
  %job = call i64 @get(i64 %watch, i64 8)
  %main = call i1 @is_main()
  br i1 %main, label %ask, label %done
ask:
  %lock = call i32 @PyGILState_Ensure()
  %answer = call i32 @PyErr_CheckSignals()
  %raised = icmp ne i32 %answer, 0
  br i1 %raised, label %stop, label %leave
stop:
  call void @PyErr_Fetch(i8** @kind, i8** @value, i8** @traceback)
  %ignored = call i32 @Py_AddPendingCall(i32 (i8*)* @raise, i8* null)
  %before = call i64 @bump(i64 %job, i64 80, i64 1)
  br label %leave
leave:
  call void @PyGILState_Release(i32 %lock)
  br label %done
done:
  %stopped = call i1 @is_stopped(i64 %job)
  ret i1 %stopped
}
define private void @begin_watch(i64 %watch, i64 %job) {
  call void @set(i64 %watch, i64 0, i64 [work])
  call void @set(i64 %watch, i64 8, i64 %job)
  call void @set(i64 %watch, i64 16, i64 ptrtoint (i1 (i64)* @poll to i64))
  ret void
}
define private void @blank_if_stopped(i64 %job) {
entry:
  %stopped = call i1 @is_stopped(i64 %job)
  br i1 %stopped, label %fill, label %done
fill:
  %address = call i64 @get(i64 %job, i64 88)
  %blank = inttoptr i64 %address to void (i64)*
  %buffers = add i64 %job, 96
  call void %blank(i64 %buffers)
  br label %done
done:
  ret void
}
"""


def shared_text() -> str:
    """For the dispatcher. The low half of a thread's number is enough, and is all that Windows has."""
    main = (threading.main_thread().ident or 0) % 2**32
    return _TEXT.replace("[main]", str(main)).replace("[work]", str(_WORK_BETWEEN_POLLS))


def count_pass(function: Function, loop: While) -> None:
    """At the beginning of the loop's body."""
    nodes = [x for x in statements(loop.body) if isinstance(x, Node)]
    if len(nodes) < _FEWEST_STATEMENTS:
        return
    work = sum(1 if x.name.startswith(("dynamic_update", "scatter")) else prod(x.shape) for x in nodes)
    watch = function.argument("%scratch") - WATCH_BYTES

    def word(offset: int) -> tuple[Value, Value]:
        place = function.pure("inttoptr i64 {0} to i64*", INDEX, 1, (watch + offset,))
        return place, function.pure("load i64, i64* {0}", INDEX, 1, (place,), function.epoch)

    def leave() -> list[Value]:
        function.effect("ret void")
        return []

    def poll() -> list[Value]:
        target = function.pure("inttoptr i64 {0} to i1 (i64)*", INDEX, 1, (word(16)[1],))
        stopped = function.pure("call i1 {0}(i64 {1}) cold", BOOL, 1, (target, watch), function.epoch)
        return function.branch(stopped, leave, list)

    place, left = word(0)
    function.effect("store i64 {0}, i64* {1}", left - min(work, _MOST_WORK), place)
    function.branch(left < 0, poll, list)


def blanking(inputs: int, results: Sequence[Node], lanes: int) -> str:
    """The function `@blank`, which fills the buffers of the results. They follow so many `inputs`."""
    lines = ["%list = inttoptr i64 %buffers to i8**"]
    for i, node in enumerate(results, inputs):
        size, byte = lanes * prod(node.shape) * node.dtype.itemsize, 0 if node.dtype == BOOL else 255
        lines += [
            f"%at{i} = getelementptr i8*, i8** %list, i64 {i}",
            f"%start{i} = load i8*, i8** %at{i}",
            f"%end{i} = call i8* @memset(i8* %start{i}, i32 {byte}, i64 {size})",
        ]
    head = ["declare i8* @memset(i8*, i32, i64)", "define private void @blank(i64 %buffers) {"]
    return "\n".join([*head, *lines, "ret void", "}"])
