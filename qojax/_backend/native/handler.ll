; The one handler that XLA calls. It finds a program by its key, and runs its blocks on threads.
; Offsets into XLA's structures are those of xla/ffi/api/c_api.h, whose layout is stable.

; As `_Entry` in runtime.py: next, key, code, blocks, threads, scratch bytes, calls under way.
%entry = type { ptr, i64, ptr, i64, i64, i64, i64 }
; Entry, code, operands, results, scratch, interrupts seen, next block, next thread.
%job = type { ptr, ptr, ptr, ptr, ptr, i32, i64, i64 }

@programs = global ptr null
@interrupts = internal global i32 0
@earlier = internal global ptr null
@interrupted = private constant [34 x i8] c"qojax: the solve was interrupted.\00"
@missing = private constant [84 x i8] c"qojax: this process has not compiled the solve. To store a program, use jax.export.\00"

declare i32 @sigaction(i32, ptr, ptr)
declare i32 @pthread_create(ptr, ptr, ptr, ptr)
declare i32 @pthread_join(ptr, ptr)

define internal ptr @at(ptr %base, i64 %offset) {
  %place = getelementptr i8, ptr %base, i64 %offset
  %value = load ptr, ptr %place
  ret ptr %value
}

define ptr @handler(ptr %frame) {
start:
  %extension = call ptr @at(ptr %frame, i64 8)
  %asked = icmp ne ptr %extension, null
  br i1 %asked, label %version, label %key
version:
  %metadata = call ptr @at(ptr %extension, i64 24)
  %numbers = getelementptr i8, ptr %metadata, i64 24
  store <2 x i32> <i32 0, i32 3>, ptr %numbers, align 4
  ret ptr null
key:
  %attributes = call ptr @at(ptr %frame, i64 160)
  %scalar = load ptr, ptr %attributes
  %value = call ptr @at(ptr %scalar, i64 8)
  %wanted = load i64, ptr %value
  br label %search
search:
  %link = phi ptr [@programs, %key], [%entry, %compare]
  %entry = load ptr, ptr %link
  %ended = icmp eq ptr %entry, null
  br i1 %ended, label %unknown, label %compare
compare:
  %key.at = getelementptr %entry, ptr %entry, i32 0, i32 1
  %own = load i64, ptr %key.at
  %same = icmp eq i64 %own, %wanted
  br i1 %same, label %found, label %search
found:
  %calls = getelementptr %entry, ptr %entry, i32 0, i32 6
  %more = atomicrmw add ptr %calls, i64 1 seq_cst
  %code = call ptr @at(ptr %entry, i64 16)
  %freed = icmp eq ptr %code, null
  br i1 %freed, label %unknown, label %run
run:
  %whole = call i1 @run(ptr %frame, ptr %entry, ptr %code)
  %fewer = atomicrmw sub ptr %calls, i64 1 seq_cst
  br i1 %whole, label %done, label %fail
done:
  ret ptr null
unknown:
  br label %fail
fail:
  %message = phi ptr [@missing, %unknown], [@interrupted, %run]
  %error = alloca { i64, ptr, ptr, i32 }
  %fields = insertvalue { i64, ptr, ptr, i32 } { i64 32, ptr null, ptr null, i32 1 }, ptr %message, 2
  store { i64, ptr, ptr, i32 } %fields, ptr %error
  %api = call ptr @at(ptr %frame, i64 16)
  %create = call ptr @at(ptr %api, i64 48)
  %result = call ptr %create(ptr %error)
  ret ptr %result
}

; Returns false if it was interrupted. Threads inherit XLA's flushing of denormal numbers.
define internal i1 @run(ptr %frame, ptr %entry, ptr %code) {
start:
  call void @listen()
  %seen = load volatile i32, ptr @interrupts
  %operands = call ptr @at(ptr %frame, i64 72)
  %results = call ptr @at(ptr %frame, i64 112)
  %first = load ptr, ptr %results
  %scratch = call ptr @at(ptr %first, i64 24)
  %others = getelementptr ptr, ptr %results, i64 1
  %a = insertvalue %job zeroinitializer, ptr %entry, 0
  %b = insertvalue %job %a, ptr %code, 1
  %c = insertvalue %job %b, ptr %operands, 2
  %d = insertvalue %job %c, ptr %others, 3
  %e = insertvalue %job %d, ptr %scratch, 4
  %f = insertvalue %job %e, i32 %seen, 5
  %job = alloca %job
  store %job %f, ptr %job
  %ignored = call ptr @work(ptr %job)
  %now = load volatile i32, ptr @interrupts
  %whole = icmp eq i32 %now, %seen
  ret i1 %whole
}

; Each thread starts the next, and then takes blocks until none is left.
define internal ptr @work(ptr %job) {
start:
  %thread = alloca ptr
  %next.block = getelementptr %job, ptr %job, i32 0, i32 6
  %next.thread = getelementptr %job, ptr %job, i32 0, i32 7
  %rank = atomicrmw add ptr %next.thread, i64 1 seq_cst
  %task = load %job, ptr %job
  %entry = extractvalue %job %task, 0
  %code = extractvalue %job %task, 1
  %operands = extractvalue %job %task, 2
  %results = extractvalue %job %task, 3
  %memory = extractvalue %job %task, 4
  %seen = extractvalue %job %task, 5
  %program = load %entry, ptr %entry
  %blocks = extractvalue %entry %program, 3
  %threads = extractvalue %entry %program, 4
  %bytes = extractvalue %entry %program, 5
  %offset = mul i64 %rank, %bytes
  %scratch = getelementptr i8, ptr %memory, i64 %offset
  %started = add i64 %rank, 1
  %enough = icmp sge i64 %started, %threads
  br i1 %enough, label %take, label %spawn
spawn:
  %status = call i32 @pthread_create(ptr %thread, ptr null, ptr @work, ptr %job)
  %spawned = icmp eq i32 %status, 0
  br label %take
take:
  %joins = phi i1 [false, %start], [%spawned, %spawn], [%joins, %solve]
  %block = atomicrmw add ptr %next.block, i64 1 seq_cst
  %left = icmp slt i64 %block, %blocks
  br i1 %left, label %solve, label %finish
solve:
  call void %code(ptr %operands, ptr %results, i64 %block, ptr %scratch, ptr @interrupts, i32 %seen)
  br label %take
finish:
  br i1 %joins, label %join, label %done
join:
  %other = load ptr, ptr %thread
  %joined = call i32 @pthread_join(ptr %other, ptr null)
  br label %done
done:
  ret ptr null
}

; Put `count` in front of the handler of SIGINT, unless that is the default, "ignore" or itself.
; It is done at every call, since Jupyter sets its own handler for each cell.
define internal void @listen() {
start:
  %action = alloca [32 x ptr]
  %asked = call i32 @sigaction(i32 2, ptr null, ptr %action)
  %current = load ptr, ptr %action
  %number = ptrtoint ptr %current to i64
  %function = icmp ugt i64 %number, 1
  %foreign = icmp ne ptr %current, @count
  %wanted = and i1 %function, %foreign
  br i1 %wanted, label %install, label %done
install:
  store ptr %current, ptr @earlier
  store ptr @count, ptr %action
  %set = call i32 @sigaction(i32 2, ptr %action, ptr null)
  br label %done
done:
  ret void
}

define internal void @count(i32 %signal, ptr %information, ptr %context) {
  %earlier = load ptr, ptr @earlier
  call void %earlier(i32 %signal, ptr %information, ptr %context)
  %before = atomicrmw add ptr @interrupts, i32 1 seq_cst
  ret void
}
