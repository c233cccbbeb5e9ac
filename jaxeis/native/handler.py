"""The function that XLA calls. It runs a kernel once for each vector of lanes, on XLA's own threads.

Workers draw the next vector from a shared counter, and each has scratch space of its own. No thread ever waits:
whichever finishes last tells XLA, through a future. A vector's result does not depend on who computes it.

A kernel that may be done in a moment runs on the calling thread alone, until it asks for the others.
"""

import re
from functools import cache
from typing import Literal

from .abi import header

_JOB = (
    "next_vector",
    "unfinished",  # The vectors that are not done, and 1 for the caller.
    "owners",  # The threads that still hold the job. The last one frees it.
    "future",
    "api",  # XLA's table of functions.
    "frame",  # That of XLA's call. Only the calling thread reads it.
    "helpers",  # The threads that are yet to be asked.
    "vectors",
    "workers",  # The workers that have begun.
    "kernel",
    "scratch_bytes",  # For each worker.
    "scratch",
    "buffers",  # The list of buffers begins here: the results, and then the arguments.
)
"""The fields of the job that the workers share, each one word long."""
_ALIGNMENT = 64

_TEXT = """
declare i8* @malloc(i64)
declare void @free(i8*)
@no_memory = private constant [44 x i8] c"jaxeis ran out of memory for native code.  \\00"

define private i64 @get(i64 %base, i64 %offset) {
  %at = add i64 %base, %offset
  %pointer = inttoptr i64 %at to i64*
  %found = load i64, i64* %pointer
  ret i64 %found
}
define private i32* @half(i64 %base, i64 %offset) {
  %at = add i64 %base, %offset
  %pointer = inttoptr i64 %at to i32*
  ret i32* %pointer
}
define private void @set(i64 %base, i64 %offset, i64 %value) {
  %at = add i64 %base, %offset
  %pointer = inttoptr i64 %at to i64*
  store i64 %value, i64* %pointer
  ret void
}
define private i64 @bump(i64 %base, i64 %offset, i64 %change) {
  %at = add i64 %base, %offset
  %pointer = inttoptr i64 %at to i64*
  %before = atomicrmw add i64* %pointer, i64 %change seq_cst
  ret i64 %before
}
define private void @clear(i64 %request, i64 %size) {
entry:
  br label %loop
loop:
  %i = phi i64 [0, %entry], [%next, %loop]
  call void @set(i64 %request, i64 %i, i64 0)
  %next = add i64 %i, 8
  %more = icmp slt i64 %next, %size
  br i1 %more, label %loop, label %done
done:
  call void @set(i64 %request, i64 0, i64 %size)
  ret void
}
define private i64 @invoke(i64 %api, i64 %offset, i64 %request) {
  %address = call i64 @get(i64 %api, i64 %offset)
  %function = inttoptr i64 %address to i64 (i64)*
  %error = call i64 %function(i64 %request)
  ret i64 %error
}
define private i1 @succeeds(i64 %api, i64 %offset, i64 %request) {
entry:
  %error = call i64 @invoke(i64 %api, i64 %offset, i64 %request)
  %fine = icmp eq i64 %error, 0
  br i1 %fine, label %done, label %failed
failed:
  call void @clear(i64 %request, i64 [size Error_Destroy_Args])
  call void @set(i64 %request, i64 [Error_Destroy_Args.error], i64 %error)
  %ignored = call i64 @invoke(i64 %api, i64 [Api.Error_Destroy], i64 %request)
  br label %done
done:
  ret i1 %fine
}
define private void @list(i64 %buffers, i64 %count, i64 %target) {
entry:
  %bytes = mul i64 %count, 8
  br label %test
test:
  %i = phi i64 [0, %entry], [%next, %copy]
  %more = icmp slt i64 %i, %bytes
  br i1 %more, label %copy, label %done
copy:
  %buffer = call i64 @get(i64 %buffers, i64 %i)
  %data = call i64 @get(i64 %buffer, i64 [Buffer.data])
  call void @set(i64 %target, i64 %i, i64 %data)
  %next = add i64 %i, 8
  br label %test
done:
  ret void
}
define private void @count_down(i64 %job) {
entry:
  %space = alloca [32 x i64]
  %before = call i64 @bump(i64 %job, i64 [job.unfinished], i64 -1)
  %future = call i64 @get(i64 %job, i64 [job.future])
  %last = icmp eq i64 %before, 1
  br i1 %last, label %finish, label %done
finish:
  %awaited = icmp ne i64 %future, 0
  br i1 %awaited, label %signal, label %done
signal:
  %request = ptrtoint [32 x i64]* %space to i64
  %api = call i64 @get(i64 %job, i64 [job.api])
  call void @clear(i64 %request, i64 [size Future_SetAvailable_Args])
  call void @set(i64 %request, i64 [Future_SetAvailable_Args.future], i64 %future)
  %ignored = call i1 @succeeds(i64 %api, i64 [Api.Future_SetAvailable], i64 %request)
  br label %done
done:
  ret void
}
define private void @release(i64 %job) {
entry:
  %before = call i64 @bump(i64 %job, i64 [job.owners], i64 -1)
  %last = icmp eq i64 %before, 1
  br i1 %last, label %free, label %done
free:
  %pointer = inttoptr i64 %job to i8*
  call void @free(i8* %pointer)
  br label %done
done:
  ret void
}
define private void @work(i64 %job) {
entry:
  %vectors = call i64 @get(i64 %job, i64 [job.vectors])
  %worker = call i64 @bump(i64 %job, i64 [job.workers], i64 1)
  %address = call i64 @get(i64 %job, i64 [job.kernel])
  %kernel = inttoptr i64 %address to void (i64, i64, i64)*
  %bytes = call i64 @get(i64 %job, i64 [job.scratch_bytes])
  %start = call i64 @get(i64 %job, i64 [job.scratch])
  %offset = mul i64 %worker, %bytes
  %scratch = add i64 %start, %offset
  %buffers = add i64 %job, [job.buffers]
  br label %draw
draw:
  %vector = call i64 @bump(i64 %job, i64 [job.next_vector], i64 1)
  %more = icmp slt i64 %vector, %vectors
  br i1 %more, label %run, label %done
run:
  call void %kernel(i64 %buffers, i64 %scratch, i64 %vector)
  call void @count_down(i64 %job)
  br label %draw
done:
  ret void
}
define private void @help(i64 %job) {
  call void @work(i64 %job)
  call void @release(i64 %job)
  ret void
}
define private void @describe(i64 %extension) {
  %metadata = call i64 @get(i64 %extension, i64 [Metadata_Extension.metadata])
  call void @set(i64 %metadata, i64 [Metadata.api_version.struct_size], i64 [size Api_Version])
  call void @set(i64 %metadata, i64 [Metadata.api_version.extension_start], i64 0)
  call void @set(i64 %metadata, i64 [Metadata.state_type_id], i64 0)
  %major = call i32* @half(i64 %metadata, i64 [Metadata.api_version.major_version])
  store i32 [number API_MAJOR], i32* %major
  %minor = call i32* @half(i64 %metadata, i64 [Metadata.api_version.minor_version])
  store i32 [number API_MINOR], i32* %minor
  %traits = call i32* @half(i64 %metadata, i64 [Metadata.traits])
  store i32 0, i32* %traits
  ret void
}

define void @jaxeis_share(i64 %buffers) {
entry:
  %space = alloca [32 x i64]
  %request = ptrtoint [32 x i64]* %space to i64
  %job = sub i64 %buffers, [job.buffers]
  %helpers = call i64 @get(i64 %job, i64 [job.helpers])
  %none = icmp eq i64 %helpers, 0
  br i1 %none, label %done, label %promise
promise:
  call void @set(i64 %job, i64 [job.helpers], i64 0)
  %api = call i64 @get(i64 %job, i64 [job.api])
  %frame = call i64 @get(i64 %job, i64 [job.frame])
  %context = call i64 @get(i64 %frame, i64 [CallFrame.ctx])
  call void @clear(i64 %request, i64 [size Future_Create_Args])
  %promised = call i1 @succeeds(i64 %api, i64 [Api.Future_Create], i64 %request)
  br i1 %promised, label %share, label %done
share:
  %future = call i64 @get(i64 %request, i64 [Future_Create_Args.future])
  call void @set(i64 %job, i64 [job.future], i64 %future)
  call void @set(i64 %frame, i64 [CallFrame.future], i64 %future)
  %alone = call i64 @bump(i64 %job, i64 [job.owners], i64 %helpers)
  %task = ptrtoint void (i64)* @help to i64
  br label %schedule
schedule:
  %started = phi i64 [0, %share], [%now, %scheduled]
  call void @clear(i64 %request, i64 [size ThreadPool_Schedule_Args])
  call void @set(i64 %request, i64 [ThreadPool_Schedule_Args.ctx], i64 %context)
  call void @set(i64 %request, i64 [ThreadPool_Schedule_Args.task], i64 %task)
  call void @set(i64 %request, i64 [ThreadPool_Schedule_Args.data], i64 %job)
  %accepted = call i1 @succeeds(i64 %api, i64 [Api.ThreadPool_Schedule], i64 %request)
  br i1 %accepted, label %scheduled, label %refused
refused:
  call void @release(i64 %job)
  br label %scheduled
scheduled:
  %now = add i64 %started, 1
  %again = icmp slt i64 %now, %helpers
  br i1 %again, label %schedule, label %done
done:
  ret void
}

define i64 @jaxeis_dispatch(i64 %frame, i64 %kernel, i64 %bytes, i64 %vectors, i1 %several, i1 %at_once) {
entry:
  %space = alloca [32 x i64]
  %answer = alloca i64
  %request = ptrtoint [32 x i64]* %space to i64
  %api = call i64 @get(i64 %frame, i64 [CallFrame.api])
  %extension = call i64 @get(i64 %frame, i64 [CallFrame.extension_start])
  %extended = icmp ne i64 %extension, 0
  br i1 %extended, label %inspect, label %begin
inspect:
  %type.at = call i32* @half(i64 %extension, i64 [Metadata_Extension.extension_base.type])
  %type = load i32, i32* %type.at
  %asked = icmp eq i32 %type, [number Extension_Metadata]
  br i1 %asked, label %metadata, label %begin
metadata:
  call void @describe(i64 %extension)
  ret i64 0
begin:
  %context = call i64 @get(i64 %frame, i64 [CallFrame.ctx])
  br i1 %several, label %threads, label %allocate
threads:
  store i64 1, i64* %answer
  %answer.at = ptrtoint i64* %answer to i64
  call void @clear(i64 %request, i64 [size ThreadPool_NumThreads_Args])
  call void @set(i64 %request, i64 [ThreadPool_NumThreads_Args.ctx], i64 %context)
  call void @set(i64 %request, i64 [ThreadPool_NumThreads_Args.num_threads], i64 %answer.at)
  %pooled = call i1 @succeeds(i64 %api, i64 [Api.ThreadPool_NumThreads], i64 %request)
  %pool = load i64, i64* %answer
  %plenty = icmp sgt i64 %pool, %vectors
  %useful = select i1 %plenty, i64 %vectors, i64 %pool
  %some = icmp sgt i64 %useful, 1
  %wanted = select i1 %some, i64 %useful, i64 1
  br label %allocate
allocate:
  %workers = phi i64 [1, %begin], [%wanted, %threads]
  %arguments = call i64 @get(i64 %frame, i64 [CallFrame.args.size])
  %results = call i64 @get(i64 %frame, i64 [CallFrame.rets.size])
  %buffers = add i64 %arguments, %results
  %listed = mul i64 %buffers, 8
  %head = add i64 %listed, [head]
  %scratch = mul i64 %workers, %bytes
  %total = add i64 %head, %scratch
  %memory = call i8* @malloc(i64 %total)
  %job = ptrtoint i8* %memory to i64
  %none = icmp eq i64 %job, 0
  br i1 %none, label %exhausted, label %prepare
exhausted:
  %message = ptrtoint [44 x i8]* @no_memory to i64
  call void @clear(i64 %request, i64 [size Error_Create_Args])
  call void @set(i64 %request, i64 [Error_Create_Args.message], i64 %message)
  %code = call i32* @half(i64 %request, i64 [Error_Create_Args.errc])
  store i32 [number Error_Code_RESOURCE_EXHAUSTED], i32* %code
  %error = call i64 @invoke(i64 %api, i64 [Api.Error_Create], i64 %request)
  ret i64 %error
prepare:
  %left = add i64 %vectors, 1
  %helpers = sub i64 %workers, 1
  %beyond = add i64 %job, %head
  %aligned = and i64 %beyond, -[alignment]
  call void @set(i64 %job, i64 [job.next_vector], i64 0)
  call void @set(i64 %job, i64 [job.unfinished], i64 %left)
  call void @set(i64 %job, i64 [job.owners], i64 1)
  call void @set(i64 %job, i64 [job.future], i64 0)
  call void @set(i64 %job, i64 [job.api], i64 %api)
  call void @set(i64 %job, i64 [job.frame], i64 %frame)
  call void @set(i64 %job, i64 [job.helpers], i64 %helpers)
  call void @set(i64 %job, i64 [job.vectors], i64 %vectors)
  call void @set(i64 %job, i64 [job.workers], i64 0)
  call void @set(i64 %job, i64 [job.kernel], i64 %kernel)
  call void @set(i64 %job, i64 [job.scratch_bytes], i64 %bytes)
  call void @set(i64 %job, i64 [job.scratch], i64 %aligned)
  %given = call i64 @get(i64 %frame, i64 [CallFrame.args.args])
  %wanted.back = call i64 @get(i64 %frame, i64 [CallFrame.rets.rets])
  %first = add i64 %job, [job.buffers]
  %skipped = mul i64 %results, 8
  %second = add i64 %first, %skipped
  call void @list(i64 %wanted.back, i64 %results, i64 %first)
  call void @list(i64 %given, i64 %arguments, i64 %second)
  br i1 %at_once, label %share, label %run
share:
  call void @jaxeis_share(i64 %first)
  br label %run
run:
  call void @work(i64 %job)
  call void @count_down(i64 %job)
  call void @release(i64 %job)
  ret i64 0
}
"""
DISPATCH, SHARE = "jaxeis_dispatch", "jaxeis_share"
Threads = Literal["never", "on demand", "at once"]


@cache
def dispatcher() -> str:
    """The part that all kernels share, with the offsets of this jaxlib written in."""
    abi = header()
    text = _TEXT.replace("[head]", str(8 * _JOB.index("buffers") + _ALIGNMENT)).replace("[alignment]", str(_ALIGNMENT))
    text = re.sub(r"\[job\.(\w+)\]", lambda found: str(8 * _JOB.index(found[1])), text)
    text = re.sub(r"\[size (\w+)\]", lambda found: str(abi.size(found[1])), text)
    text = re.sub(r"\[number (\w+)\]", lambda found: str(abi.number(found[1])), text)
    return re.sub(r"\[([A-Z]\w+\.[\w.]+)\]", lambda found: str(abi.field(found[1])[0]), text)


def handler(name: str, scratch_bytes: int, vectors: int, threads: Threads) -> str:
    """XLA's entry to the function `@kernel` of its module."""
    kernel = "ptrtoint (void (i64, i64, i64)* @kernel to i64)"
    flags = f"i1 {int(threads != 'never' and vectors > 1)}, i1 {int(threads == 'at once')}"
    return f"""
declare i64 @{DISPATCH}(i64, i64, i64, i64, i1, i1)
define i64 @{name}(i64 %frame) {{
  %error = call i64 @{DISPATCH}(i64 %frame, i64 {kernel}, i64 {scratch_bytes}, i64 {vectors}, {flags})
  ret i64 %error
}}
"""
