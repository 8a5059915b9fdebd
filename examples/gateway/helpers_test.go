package main

import (
	"log/slog"
	"strings"
	"sync"
	"testing"
)

const (
	idA = "0190a1b2-0000-7000-8000-00000000000a"
	idB = "0190a1b2-0000-7000-8000-00000000000b"
)

// TestMain silences the twin, which logs its refusals to the default logger.
func TestMain(m *testing.M) {
	slog.SetDefault(slog.New(slog.DiscardHandler))
	m.Run()
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// signature returns the part of a token that makes it a credential.
func signature(raw string) string { return raw[strings.LastIndexByte(raw, '.')+1:] }

// A logBuffer is safe for concurrent use.
type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *logBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *logBuffer) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}
