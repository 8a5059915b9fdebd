// Package logqueue stands between a program and its log's reader, so that nothing waits for that reader.
package logqueue

import (
	"bytes"
	"errors"
	"io"
	"log/slog"
	"sync"
	"time"
)

const (
	// capacity holds about 30,000 lines.
	capacity = 8 << 20

	// batchSize is what Linux writes to a pipe in one piece, so another writer's text falls only between lines.
	batchSize = 4 << 10

	retryTime = 250 * time.Millisecond
)

// ErrFull is the error for a line that is lost.
var ErrFull = errors.New("the log's queue is full")

// A Queue is an [io.Writer] of whole lines that never waits. It keeps each line that it
// accepts until that line has been written, in order, once and whole.
//
// When a line finds no room, a gap begins: the Queue refuses every line until it is half
// empty. It then logs "log lines lost" with their count, which so stands where they would have.
type Queue struct {
	out io.Writer

	mu      sync.Mutex
	waiting bytes.Buffer
	notices *slog.Logger // writes to waiting
	gap     int          // the lines lost since the last notice
	lost    int
	drained chan struct{} // nil unless drain runs, which closes it
}

// New returns a Queue that writes to out. logger gives the Queue's own line the log's format.
func New(out io.Writer, logger func(io.Writer) *slog.Logger) *Queue {
	q := &Queue{out: out}
	q.notices = logger(&q.waiting)
	return q
}

// Write accepts all of line, or returns [ErrFull].
func (q *Queue) Write(line []byte) (int, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.drained == nil {
		q.drained = make(chan struct{})
		go q.drain()
	}
	if q.gap > 0 || q.waiting.Len()+len(line) > capacity {
		q.gap++
		q.lost++
		return 0, ErrFull
	}
	return q.waiting.Write(line)
}

// drain writes until nothing waits. After an error it goes on from the byte at which it stopped.
func (q *Queue) drain() {
	for batch := q.next(0, nil); len(batch) > 0; {
		written, err := q.out.Write(batch)
		if err != nil {
			time.Sleep(retryTime)
		}
		batch = q.next(written, batch[:0])
	}
}

// next drops the bytes that have been written, and appends to batch the lines that come next.
func (q *Queue) next(written int, batch []byte) []byte {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.waiting.Next(written)
	if q.gap > 0 && q.waiting.Len() <= capacity/2 {
		q.notices.Error("log lines lost", "count", q.gap)
		q.gap = 0
	}
	for line := range bytes.Lines(q.waiting.Bytes()) {
		if len(batch) > 0 && len(batch)+len(line) > batchSize {
			break
		}
		batch = append(batch, line...)
	}
	if len(batch) == 0 {
		q.waiting = bytes.Buffer{} // An outage may have made it large.
		close(q.drained)
		q.drained = nil
	}
	return batch
}

// Flush waits until every line has been written, or for limit.
func (q *Queue) Flush(limit time.Duration) {
	q.mu.Lock()
	drained := q.drained
	q.mu.Unlock()
	if drained == nil {
		return
	}
	select {
	case <-drained:
	case <-time.After(limit):
	}
}

// Waiting returns how many bytes have yet to be written.
func (q *Queue) Waiting() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.waiting.Len()
}

// Lost returns how many lines have been refused.
func (q *Queue) Lost() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.lost
}
