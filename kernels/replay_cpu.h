// Repeats recorded launches for each of many states, with no interpreter between them.
// See `compute/backends/replay.py`.
#include <atomic>
#include <chrono>
#include <cstring>
#include <type_traits>
#include <utility>

template <class Type>
INLINE Type from_word(Index word) {
    if constexpr (std::is_same_v<Type, double>) {
        double value;
        std::memcpy(&value, &word, sizeof value);
        return value;
    } else {
        return (Type)word;
    }
}

template <class... Types, std::size_t... PLACES>
INLINE void call_with(void (*kernel)(int, Types...), int threads, const Index* words, std::index_sequence<PLACES...>) {
    kernel(threads, from_word<Types>(words[PLACES])...);
}

template <class... Types>
INLINE void call_with(void (*kernel)(int, Types...), int threads, const Index* words) {
    call_with(kernel, threads, words, std::index_sequence_for<Types...>());
}

#define FROM_WORDS(name) \
    extern "C" void name##_from_words(int threads, const Index* words) { call_with(name, threads, words); }

// words[launch][place] is (its value for state 0 and thread 0, its step by state, its step by thread). Place 0 is the
// kernel's FROM_WORDS. seconds[thread][launch] gets the time.
extern "C" void replay(int threads, Index states, Index launches, Index places, const Index* words, double* seconds) {
    const auto run = [&](Index state, Index thread, int team) {
        std::vector<Index> own(places);
        for (Index launch = 0; launch < launches; ++launch) {
            const Index* word = words + 3 * places * launch;
            for (Index& value : own) {
                value = word[0] + state * word[1] + thread * word[2];
                word += 3;
            }
            const auto start = std::chrono::steady_clock::now();
            ((void (*)(int, const Index*))own[0])(team, own.data() + 1);
            const std::chrono::duration<double> elapsed = std::chrono::steady_clock::now() - start;
            seconds[thread * launches + launch] += team * elapsed.count();
        }
    };
    // A thread takes whole states, since a kernel that threads share sends its data from core to core.
    const Index apart = 2 * (states % threads) < threads ? states - states % threads : states;
    std::atomic<Index> next{0};
    FOR_PARTS(thread, threads) for (Index state; (state = next++) < apart;) run(state, thread, 1);
    for (Index state = apart; state < states; ++state) run(state, 0, threads);
}
