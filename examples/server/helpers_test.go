package main

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

const (
	idA = "0190a1b2-0000-7000-8000-00000000000a"
	idB = "0190a1b2-0000-7000-8000-00000000000b"

	idReport   = "0190a1b2-0000-7000-8000-00000000000d" // in the Dag run of A
	idCallback = "0190a1b2-0000-7000-8000-0000000000c1"
	idUnknown  = "0190a1b2-0000-7000-8000-00000000000c"

	testSecret = "a secret for tests only, 0123456789 0123456789 0123456789 0123456789"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func writeFile(t *testing.T, name string, content []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	require.NoError(t, os.WriteFile(path, content, 0o600))
	return path
}

type answer struct {
	Status int
	Header http.Header
	Body   string
}

// send makes one request, with further headers as name and value. It follows no redirect.
func send(method, url, token, body string, headers ...string) answer {
	req := must(http.NewRequest(method, url, strings.NewReader(body)))
	if token != "" {
		req.Header.Set("Authorization", "Bearer "+token)
	}
	for pair := range slices.Chunk(headers, 2) {
		req.Header.Set(pair[0], pair[1])
	}
	resp, err := http.DefaultTransport.RoundTrip(req)
	if err != nil {
		panic(err)
	}
	defer resp.Body.Close()
	return answer{resp.StatusCode, resp.Header, string(must(io.ReadAll(resp.Body)))}
}

func login(t *testing.T, url, name string) string {
	t.Helper()
	got := send("POST", url+"/auth/token", "", fmt.Sprintf(`{"username": %q, "password": %q}`, name, password))
	require.Equal(t, http.StatusCreated, got.Status, got.Body)
	var body map[string]string
	require.NoError(t, json.Unmarshal([]byte(got.Body), &body))
	return body["access_token"]
}
