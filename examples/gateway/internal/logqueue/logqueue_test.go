package logqueue_test

import (
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/examples/gateway/internal/logqueue"
)

func jsonLogger(w io.Writer) *slog.Logger { return slog.New(slog.NewJSONHandler(w, nil)) }

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

func TestLinesThatFindNoRoomAreCountedWhereTheyAreMissing(t *testing.T) {
	for _, outage := range []string{"blocked", "failing"} {
		synctest.Test(t, func(t *testing.T) {
			var out strings.Builder
			mended := make(chan struct{})
			q := logqueue.New(writerFunc(func(p []byte) (int, error) {
				if outage == "blocked" {
					<-mended
				}
				select {
				case <-mended:
					return out.Write(p)
				default:
					return 0, syscall.EPIPE
				}
			}), jsonLogger)

			var accepted strings.Builder
			start := time.Now()
			for i := 0; q.Lost() == 0; i++ {
				line := fmt.Appendf(nil, "%01000d\n", i)
				if n, err := q.Write(line); err == nil {
					accepted.Write(line[:n])
				}
			}
			_, err := q.Write([]byte("\n"))
			assert.ErrorIs(t, err, logqueue.ErrFull, "a short line would fit, and would hide where the gap is")
			assert.Zero(t, time.Since(start), "nothing waits")
			assert.InDelta(t, 8<<20, q.Waiting(), 1001)
			q.Flush(time.Minute)
			assert.Equal(t, time.Minute, time.Since(start))

			close(mended)
			q.Flush(time.Minute)
			fmt.Fprintln(q, "later")
			q.Flush(time.Minute)
			rest, whole := strings.CutPrefix(out.String(), accepted.String())
			require.True(t, whole, outage)
			assert.Regexp(t, `^\{"time":"[^"]+","level":"ERROR","msg":"log lines lost","count":2\}\nlater\n$`, rest)
			assert.Equal(t, []int{0, 2}, []int{q.Waiting(), q.Lost()})
		})
	}
}

func TestAWriteThatFailsHalfwayNeitherTearsNorRepeatsALine(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out, want strings.Builder
		q := logqueue.New(writerFunc(func(p []byte) (int, error) {
			if n, _ := out.Write(p[:min(len(p), 7)]); n < len(p) {
				return n, syscall.ENOSPC
			}
			return len(p), nil
		}), jsonLogger)
		for i := range 1000 {
			fmt.Fprintln(io.MultiWriter(q, &want), "line", i)
		}
		q.Flush(time.Hour)
		assert.Equal(t, want.String(), out.String())
	})
}

func TestALineLargerThanTheQueueIsAGapOfItsOwn(t *testing.T) {
	var out strings.Builder
	q := logqueue.New(&out, jsonLogger)
	_, err := q.Write(make([]byte, 9<<20))
	assert.ErrorIs(t, err, logqueue.ErrFull)
	q.Flush(time.Minute)
	assert.Contains(t, out.String(), `"count":1}`)
}

func TestEachLineOfManyWritersIsWrittenOrCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var written, noticed int
		q := logqueue.New(writerFunc(func(p []byte) (int, error) {
			time.Sleep(time.Millisecond) // The reader is slower than the writers.
			assert.LessOrEqual(t, len(p), 4096)
			for text := range strings.Lines(string(p)) {
				var line struct{ Count int }
				assert.NoError(t, json.Unmarshal([]byte(text), &line))
				if noticed += line.Count; line.Count == 0 {
					written++
				}
			}
			return len(p), nil
		}), jsonLogger)

		var writers sync.WaitGroup
		var refused atomic.Int64
		handler := jsonLogger(q).Handler()
		for range 8 {
			writers.Go(func() {
				for range 2000 {
					if handler.Handle(t.Context(), slog.NewRecord(time.Now(), slog.LevelInfo, strings.Repeat("x", 1500), 0)) != nil {
						refused.Add(1)
					}
					time.Sleep(time.Millisecond)
				}
			})
		}
		writers.Wait()
		q.Flush(time.Hour)
		assert.Positive(t, noticed)
		assert.Equal(t, []int{16_000 - written, noticed, noticed}, []int{noticed, q.Lost(), int(refused.Load())})
	})
}
