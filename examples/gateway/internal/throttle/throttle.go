// Package throttle bounds the lines that a caller or an outage can put in the log.
package throttle

import (
	"context"
	"log"
	"log/slog"
	"strings"
	"sync"
	"time"
)

// Window is how long lines are counted together.
const Window = 10 * time.Second

// A Throttle gives each kind of line a budget of its own, so a flood of one kind hides
// no other. At the end of a window, one more line counts those that were withheld.
type Throttle struct {
	log   *slog.Logger
	burst int // lines of one kind in a window

	mu   sync.Mutex
	seen map[string]int
}

// New returns a Throttle that allows burst lines of each kind in a window.
func New(log *slog.Logger, burst int) *Throttle {
	return &Throttle{log: log, burst: burst, seen: map[string]int{}}
}

// Allow reports whether a line of this kind may be logged. A client must not choose kind.
func (t *Throttle) Allow(kind string) bool { return t.count(kind) <= t.burst }

func (t *Throttle) has(kind string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.seen[kind] > 0
}

// count adds a line, and returns how many the window has.
func (t *Throttle) count(kind string) int {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.seen[kind]++; t.seen[kind] == 1 {
		time.AfterFunc(Window, func() { t.endWindow(kind) })
	}
	return t.seen[kind]
}

func (t *Throttle) endWindow(kind string) {
	t.mu.Lock()
	withheld := t.seen[kind] - t.burst
	delete(t.seen, kind)
	t.mu.Unlock()
	if withheld > 0 {
		t.log.LogAttrs(context.Background(), slog.LevelWarn, "log lines withheld", slog.String("kind", kind), slog.Int("count", withheld))
	}
}

// ErrorLog returns a logger for net/http, whose lines are all of one kind.
func (t *Throttle) ErrorLog(kind string) *log.Logger {
	return log.New(throttledWriter{t, kind}, "", 0)
}

type throttledWriter struct {
	*Throttle
	kind string
}

func (w throttledWriter) Write(line []byte) (int, error) {
	if w.Allow(w.kind) {
		w.log.Error(w.kind, "error", strings.TrimSpace(string(line)))
	}
	return len(line), nil
}
