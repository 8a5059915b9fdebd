package main

import (
	"runtime"
	"runtime/debug"
	runtimemetrics "runtime/metrics"
)

// minGarbage is how much garbage may always gather between two collections.
const minGarbage = 48 << 20

// paceCollector sets the next collection's goal, and runs again after that collection.
// Go's default lets memory double. That is too little with few workers, when the gateway would
// collect many times a second, and too much with thousands, whose connections fill the heap.
func paceCollector() {
	samples := []runtimemetrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/stack:bytes"}}
	runtimemetrics.Read(samples)
	debug.SetGCPercent(gcPercent(samples[0].Value.Uint64() + samples[1].Value.Uint64()))
	runtime.AddCleanup(new([64]byte), func(struct{}) { paceCollector() }, struct{}{})
}

// gcPercent allows minGarbage, or a quarter of the live bytes if that is more.
func gcPercent(live uint64) int {
	// The runtime scales its smallest heap by the percentage too.
	const smallestHeap = 4 << 20
	return int(max(25, 100*minGarbage/max(live, smallestHeap))) //nolint:gosec // It is at most 1200.
}
