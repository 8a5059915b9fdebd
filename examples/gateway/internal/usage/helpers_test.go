package usage_test

import (
	"bytes"
	"compress/gzip"
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/examples/gateway/internal/usage"
	"github.com/execauth/execauth/middleware/policy"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func parse(text string) *policy.Policy {
	if text == "" {
		return new(policy.Policy)
	}
	return must(policy.Parse(policy.File{Name: "p.yaml", Data: []byte(text)}))
}

var noon = time.Date(2026, time.December, 1, 12, 0, 0, 0, time.UTC)

// A format writes lines as the gateway does.
type format bool

const (
	inText format = false
	inJSON format = true
)

var formats = map[string]format{"text": inText, "json": inJSON}

func (f format) handler(w *bytes.Buffer) slog.Handler {
	if f == inJSON {
		return slog.NewJSONHandler(w, nil)
	}
	return slog.NewTextHandler(w, nil)
}

func (f format) lineAt(at time.Time, msg string, fields ...any) string {
	var out bytes.Buffer
	record := slog.NewRecord(at, slog.LevelInfo, msg, 0)
	record.Add(fields...)
	_ = f.handler(&out).Handle(context.Background(), record)
	return out.String()
}

func (f format) line(msg string, fields ...any) string { return f.lineAt(noon, msg, fields...) }

// use returns a line of the record. The outcome is would_refuse, unless more ends in another.
func (f format) use(dag, grant, resource string, more ...any) string {
	fields := append([]any{"dag", dag, "grant", grant, "resource", resource}, more...)
	if fields[len(fields)-2] != "outcome" {
		fields = append(fields, "outcome", "would_refuse")
	}
	return f.line("dag use", fields...)
}

func (f format) started(dag, bundle string) string {
	return f.line("dag use", "dag", dag, "bundle", bundle, "outcome", "started")
}

var starting = inJSON.line("starting")

func zipped(text string) string {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	must(w.Write([]byte(text)))
	must(0, w.Close())
	return out.String()
}

func save(tb testing.TB, logs ...string) (names []string) {
	tb.Helper()
	dir := tb.TempDir()
	for i, log := range logs {
		names = append(names, filepath.Join(dir, fmt.Sprint("gateway.log.", i)))
		require.NoError(tb, os.WriteFile(names[i], []byte(log), 0o600))
	}
	return names
}

func learn(tb testing.TB, known string, logs ...string) (printed, notes string, err error) {
	tb.Helper()
	var stdout, stderr strings.Builder
	err = usage.Learn(save(tb, logs...), parse(known), "", "", &stdout, slog.New(slog.NewTextHandler(&stderr, nil)))
	return stdout.String(), stderr.String(), err
}

func heapInUse() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}
