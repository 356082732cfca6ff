; The handler through which XLA calls a kernel; runtime.py fills in the names that follow a dollar sign.
;
; The first operand of a call is a header of four 64-bit words: the kernel's key, the bytes of its heap, the number of
; tiles, and how many a thread takes at a time. The threads that work on one call share a job, and the last of them
; frees it. Its words are: the header's four, the next tile, the tiles that are done, the threads that hold it, the
; kernel's address, and then the addresses of the other operands and of the results.
;
; The places of words in the call frame and the other structures are those of XLA's xla/ffi/api/c_api.h.

@jaxepi_cores = external global i32
@jaxepi_kernels = external global i64
@message = private constant [59 x i8] c"jaxepi's kernel is out of memory, or is of another process\00"
declare ptr @malloc(i64)
declare void @free(ptr)
declare i32 @jaxepi_yield()

define internal void @release(ptr %job) {
  %at_holders = getelementptr i64, ptr %job, i64 6
  %holders = atomicrmw sub ptr %at_holders, i64 1 acq_rel
  %is_last = icmp eq i64 %holders, 1
  br i1 %is_last, label %last, label %end
last:
  call void @free(ptr %job)
  br label %end
end:
  ret void
}

define internal void @work(ptr %job, ptr %memory) {
start:
  %kernel = call ptr @pointer(ptr %job, i64 7)
  %tiles = call i64 @word(ptr %job, i64 2)
  %grain = call i64 @word(ptr %job, i64 3)
  %at_next = getelementptr i64, ptr %job, i64 4
  %at_done = getelementptr i64, ptr %job, i64 5
  %addresses = getelementptr i64, ptr %job, i64 8
  %address = ptrtoint ptr %memory to i64
  %negated = sub i64 0, %address
  %gap = and i64 %negated, 63
  %heap = getelementptr i8, ptr %memory, i64 %gap
  br label %claim
claim:
  %first = atomicrmw add ptr %at_next, i64 %grain monotonic
  %has_work = icmp slt i64 %first, %tiles
  br i1 %has_work, label %run, label %end
run:
  %left = sub i64 %tiles, %first
  %is_short = icmp slt i64 %left, %grain
  %count = select i1 %is_short, i64 %left, i64 %grain
  %stop = add i64 %first, %count
  call void %kernel(ptr %addresses, ptr %heap, i64 %first, i64 %stop)
  %before = atomicrmw add ptr %at_done, i64 %count release
  br label %claim
end:
  call void @free(ptr %memory)
  ret void
}

define internal void @help(ptr %job) {
  %bytes = call i64 @word(ptr %job, i64 1)
  %memory = call ptr @malloc(i64 %bytes)
  %failed = icmp eq ptr %memory, null
  br i1 %failed, label %end, label %run
run:
  call void @work(ptr %job, ptr %memory)
  br label %end
end:
  call void @release(ptr %job)
  ret void
}

define internal i64 @word(ptr %structure, i64 %place) {
  %at = getelementptr i64, ptr %structure, i64 %place
  %word = load i64, ptr %at, align 4
  ret i64 %word
}

define internal ptr @pointer(ptr %structure, i64 %place) {
  %at = getelementptr ptr, ptr %structure, i64 %place
  %pointer = load ptr, ptr %at
  ret ptr %pointer
}

define internal ptr @data(ptr %buffers, i64 %place) {
  %buffer = call ptr @pointer(ptr %buffers, i64 %place)
  %data = call ptr @pointer(ptr %buffer, i64 3)
  ret ptr %data
}

define internal ptr @find(i64 %key) {
start:
  br label %probe
probe:
  %place = phi i64 [%key, %start], [%next, %other]
  %slot = urem i64 %place, ${SLOTS}
  %entry = getelementptr [2 x i64], ptr @jaxepi_kernels, i64 %slot
  %own = call i64 @word(ptr %entry, i64 0)
  %is_found = icmp eq i64 %own, %key
  br i1 %is_found, label %found, label %other
other:
  %next = add i64 %place, 1
  %tried = sub i64 %next, %key
  %has_more = icmp ult i64 %tried, ${SLOTS}
  br i1 %has_more, label %probe, label %missing
found:
  %kernel = call ptr @pointer(ptr %entry, i64 1)
  ret ptr %kernel
missing:
  ret ptr null
}

define internal void @collect(ptr %buffers, i64 %first, i64 %count, ptr %addresses) {
start:
  br label %test
test:
  %i = phi i64 [%first, %start], [%next, %copy]
  %more = icmp slt i64 %i, %count
  br i1 %more, label %copy, label %end
copy:
  %data = call ptr @data(ptr %buffers, i64 %i)
  %at = getelementptr ptr, ptr %addresses, i64 %i
  store ptr %data, ptr %at
  %next = add i64 %i, 1
  br label %test
end:
  ret void
}

define internal void @recruit(ptr %frame, ptr %job) {
start:
  %request = alloca {i64, ptr, ptr, ptr, ptr}
  %api = call ptr @pointer(ptr %frame, i64 2)
  %context = call ptr @pointer(ptr %frame, i64 3)
  %tiles = call i64 @word(ptr %job, i64 2)
  %grain = call i64 @word(ptr %job, i64 3)
  %at_holders = getelementptr i64, ptr %job, i64 6
  %cores = load atomic i32, ptr @jaxepi_cores monotonic, align 4
  br label %test
test:
  %threads = phi i32 [1, %start], [%more_threads, %ask]
  %covered = phi i64 [%grain, %start], [%more_covered, %ask]
  %has_core = icmp slt i32 %threads, %cores
  %has_work = icmp slt i64 %covered, %tiles
  %wanted = and i1 %has_core, %has_work
  br i1 %wanted, label %ask, label %end
ask:
  %holders = atomicrmw add ptr %at_holders, i64 1 monotonic
  %with_context = insertvalue {i64, ptr, ptr, ptr, ptr} {i64 40, ptr null, ptr null, ptr @help, ptr null}, ptr %context, 2
  %with_job = insertvalue {i64, ptr, ptr, ptr, ptr} %with_context, ptr %job, 4
  store {i64, ptr, ptr, ptr, ptr} %with_job, ptr %request
  %schedule = call ptr @pointer(ptr %api, i64 ${ThreadPool_Schedule})
  %error = call ptr %schedule(ptr %request)
  %more_threads = add i32 %threads, 1
  %more_covered = add i64 %covered, %grain
  %has_pool = icmp eq ptr %error, null
  br i1 %has_pool, label %test, label %alone
alone:
  %to_destroy = insertvalue {i64, ptr, ptr} {i64 24, ptr null, ptr null}, ptr %error, 2
  store {i64, ptr, ptr} %to_destroy, ptr %request
  %destroy = call ptr @pointer(ptr %api, i64 ${Error_Destroy})
  call void %destroy(ptr %request)
  call void @release(ptr %job)
  br label %end
end:
  ret void
}

define ptr @handler(ptr %frame) {
start:
  %request = alloca {i64, ptr, ptr, i32}
  %extension = call ptr @pointer(ptr %frame, i64 1)
  %is_query = icmp ne ptr %extension, null
  br i1 %is_query, label %version, label %allocate
version:
  %metadata = call ptr @pointer(ptr %extension, i64 3)
  %at_version = getelementptr i64, ptr %metadata, i64 3
  store <2 x i32> <i32 ${MAJOR}, i32 ${MINOR}>, ptr %at_version, align 4
  ret ptr null
allocate:
  %operand_count = call i64 @word(ptr %frame, i64 7)
  %operands = call ptr @pointer(ptr %frame, i64 9)
  %result_count = call i64 @word(ptr %frame, i64 12)
  %results = call ptr @pointer(ptr %frame, i64 14)
  %header = call ptr @data(ptr %operands, i64 0)
  %buffers = add i64 %operand_count, %result_count
  %words = add i64 %buffers, 8
  %job_bytes = mul i64 %words, 8
  %job = call ptr @malloc(i64 %job_bytes)
  %bytes = call i64 @word(ptr %header, i64 1)
  %memory = call ptr @malloc(i64 %bytes)
  %no_job = icmp eq ptr %job, null
  %no_memory = icmp eq ptr %memory, null
  %key = call i64 @word(ptr %header, i64 0)
  %kernel = call ptr @find(i64 %key)
  %no_kernel = icmp eq ptr %kernel, null
  %no_room = or i1 %no_job, %no_memory
  %failed = or i1 %no_room, %no_kernel
  br i1 %failed, label %fail, label %run
fail:
  call void @free(ptr %job)
  call void @free(ptr %memory)
  store {i64, ptr, ptr, i32} {i64 28, ptr null, ptr @message, i32 8}, ptr %request
  %api = call ptr @pointer(ptr %frame, i64 2)
  %create = call ptr @pointer(ptr %api, i64 ${Error_Create})
  %error = call ptr %create(ptr %request)
  ret ptr %error
run:
  %settings = load <4 x i64>, ptr %header, align 4
  store <4 x i64> %settings, ptr %job, align 8
  %at_counters = getelementptr i64, ptr %job, i64 4
  store <4 x i64> <i64 0, i64 0, i64 1, i64 0>, ptr %at_counters, align 8
  %at_operands = getelementptr i64, ptr %job, i64 7
  store ptr %kernel, ptr %at_operands
  call void @collect(ptr %operands, i64 1, i64 %operand_count, ptr %at_operands)
  %at_results = getelementptr i64, ptr %at_operands, i64 %operand_count
  call void @collect(ptr %results, i64 0, i64 %result_count, ptr %at_results)
  call void @recruit(ptr %frame, ptr %job)
  call void @work(ptr %job, ptr %memory)
  %tiles = call i64 @word(ptr %job, i64 2)
  %at_done = getelementptr i64, ptr %job, i64 5
  br label %wait
wait:
  %done = load atomic i64, ptr %at_done acquire, align 8
  %is_done = icmp eq i64 %done, %tiles
  br i1 %is_done, label %end, label %pause
pause:
  %yielded = call i32 @jaxepi_yield()
  br label %wait
end:
  call void @release(ptr %job)
  ret ptr null
}
