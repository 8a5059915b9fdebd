//go:build unix

package rig

import (
	"encoding/json"
	"io"
	"net/http"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// StartServer starts a command that is examples/server on a free port, and returns its URL.
func StartServer(tb testing.TB, cmd *exec.Cmd) (*Process, string) {
	tb.Helper()
	addr := FreeAddr(tb)
	cmd.Args = append(cmd.Args, "-addr", addr)
	server := Start(tb, cmd)
	server.AwaitHTTP(tb, "http://"+addr+"/execution/health")
	return server, "http://" + addr
}

// A Reply is a response that has been read. Its Status is zero if there was none.
type Reply struct {
	Status int
	Header http.Header
	Body   string
}

// Send makes one request, with token as its bearer token unless that is empty,
// and any further headers as name and value. It follows no redirect.
func Send(method, url, token, body string, headers ...string) Reply {
	return SendWith(newClient(), method, url, token, body, headers...)
}

func newClient() *http.Client {
	return &http.Client{Timeout: time.Minute, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
}

// SendWith is Send through a client of the caller's, such as an Authority's.
func SendWith(client *http.Client, method, url, token, body string, headers ...string) Reply {
	req, err := http.NewRequest(method, url, strings.NewReader(body)) //nolint:noctx // The client has a time-out.
	if err != nil {
		return Reply{Body: err.Error()}
	}
	req.Header.Set("Content-Type", "application/json")
	if token != "" {
		req.Header.Set("Authorization", "Bearer "+token)
	}
	for i := 0; i+1 < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}

	resp, err := client.Do(req)
	if err != nil {
		return Reply{Body: err.Error()}
	}
	defer resp.Body.Close()
	text, _ := io.ReadAll(resp.Body)
	return Reply{resp.StatusCode, resp.Header, string(text)}
}

// Login returns a user's token from a server that has POST /auth/token.
func Login(tb testing.TB, url, name, password string) string {
	tb.Helper()
	body, err := json.Marshal(map[string]string{"username": name, "password": password})
	require.NoError(tb, err)
	reply := Send(http.MethodPost, url+"/auth/token", "", string(body))
	require.Equal(tb, http.StatusCreated, reply.Status, reply.Body)
	var answer map[string]string
	require.NoError(tb, json.Unmarshal([]byte(reply.Body), &answer))
	return answer["access_token"]
}
