package main

import (
	"context"
	"log"
	"log/slog"
	"strings"
	"sync"
	"time"
)

const throttleWindow = 10 * time.Second

// A throttle bounds the lines that a stranger or an outage can cause. Each kind of line has
// a budget of its own, so a flood of one kind hides no other. At the end of a window,
// one more line counts those that were withheld.
type throttle struct {
	log   *slog.Logger
	burst int // lines of one kind in a window

	mu   sync.Mutex
	seen map[string]int
}

func newThrottle(log *slog.Logger, burst int) *throttle {
	return &throttle{log: log, burst: burst, seen: map[string]int{}}
}

// allow reports whether a line of this kind may be logged. A client must not choose kind.
func (t *throttle) allow(kind string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.seen[kind]++; t.seen[kind] == 1 {
		time.AfterFunc(throttleWindow, func() { t.endWindow(kind) })
	}
	return t.seen[kind] <= t.burst
}

func (t *throttle) endWindow(kind string) {
	t.mu.Lock()
	withheld := t.seen[kind] - t.burst
	delete(t.seen, kind)
	t.mu.Unlock()
	if withheld > 0 {
		t.log.LogAttrs(context.Background(), slog.LevelWarn, "log lines withheld", slog.String("kind", kind), slog.Int("count", withheld))
	}
}

// errorLog returns a logger for net/http, whose lines are all of one kind.
func (t *throttle) errorLog(kind string) *log.Logger {
	return log.New(throttledWriter{t, kind}, "", 0)
}

type throttledWriter struct {
	*throttle
	kind string
}

func (w throttledWriter) Write(line []byte) (int, error) {
	if w.allow(w.kind) {
		w.log.Error(w.kind, "error", strings.TrimSpace(string(line)))
	}
	return len(line), nil
}
