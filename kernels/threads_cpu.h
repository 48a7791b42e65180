// Runs a task of the caller's on each of OpenMP's threads. A kernel that the task launches stays on its thread.
extern "C" void on_each_thread(int threads, void (*task)()) {
#pragma omp parallel num_threads(threads)
    task();
}
