// Command quickstart shows the life of a task's token on real loopback HTTP:
// dispatched, exchanged, reissued, and refused for another task. It needs no set-up.
package main

import (
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"log"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"sync/atomic"
	"time"

	"github.com/google/uuid"
	"github.com/gorilla/mux"

	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/reissue"
	"github.com/execauth/execauth/reissue/worker"
	"github.com/execauth/execauth/route"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/keys"
)

func main() {
	if err := run(context.Background(), os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, out io.Writer) error {
	key, err := keys.Secret([]byte(rand.Text() + rand.Text() + rand.Text()))
	if err != nil {
		return err
	}
	var skipped atomic.Int64 // so that nobody waits for a token to age
	cfg := tiToken.Config{Key: key, Now: func() time.Time { return time.Now().Add(time.Duration(skipped.Load())) }}
	gen, err := tiToken.NewGenerator(cfg)
	if err != nil {
		return err
	}
	val, err := tiToken.NewValidator(cfg)
	if err != nil {
		return err
	}
	server := httptest.NewServer(executionAPI(gen, val))
	defer server.Close()

	fmt.Fprintln(out, "1. The scheduler dispatches task A with a workload token.")
	tasks := map[string]string{"A": uuid.NewString(), "B": uuid.NewString()}
	queued, err := dispatch(gen, tasks["A"])
	if err != nil {
		return err
	}
	workload, err := worker.ParseWorkload(queued)
	if err != nil {
		return err
	}
	transport, err := worker.NewTransport(server.URL, workload.Token(), nil)
	if err != nil {
		return err
	}

	for i, step := range []struct {
		story, method, task, action string
		skip                        time.Duration
	}{
		{"A workload token cannot send heartbeats.", "PUT", "A", "heartbeat", 0},
		{"It can start its task, and is exchanged for an execution token.", "PATCH", "A", "run", 0},
		{"That one can send heartbeats.", "PUT", "A", "heartbeat", 0},
		{"Nine of its ten minutes pass, so it is reissued.", "PUT", "A", "heartbeat", 9 * time.Minute},
		{"The first has expired by now, and the task goes on.", "PUT", "A", "heartbeat", 5 * time.Minute},
		{"It is refused for task B.", "PUT", "B", "heartbeat", 0},
	} {
		skipped.Add(int64(step.skip))
		result, err := call(ctx, transport, step.method, server.URL+"/task-instances/"+tasks[step.task]+"/"+step.action)
		if err != nil {
			return err
		}
		fmt.Fprintf(out, "%d. %s\n   %s /task-instances/%s/%s: %s\n", i+2, step.story, step.method, step.task, step.action, result)
	}
	return nil
}

// executionAPI is the server's side.
func executionAPI(gen *tiToken.Generator, val *tiToken.Validator) http.Handler {
	ok := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusNoContent) })
	quiet := middleware.WithLogger(slog.New(slog.DiscardHandler))

	r := mux.NewRouter()
	api := route.New(r, middleware.JWTBearer(val, quiet), reissue.ReissueMiddleware(gen))
	ti := api.Group("/task-instances/{task_instance_id}") // Only a token for that task instance ("ti") may pass.
	ti.Handle("PATCH", "/run", reissue.Exchange(gen)(ok), "token:workload")
	ti.Handle("PUT", "/heartbeat", ok)
	return r
}

// dispatch is the scheduler's side.
func dispatch(gen *tiToken.Generator, id string) ([]byte, error) {
	token, err := gen.Generate(tiToken.Claims{Subject: id, Scope: tiToken.ScopeWorkload})
	if err != nil {
		return nil, err
	}
	return worker.EmbedToken(fmt.Appendf(nil, `{"type": "ExecuteTask", "ti": {"id": %q}}`, id), token)
}

// call is the worker's side.
func call(ctx context.Context, transport *worker.Transport, method, url string) (string, error) {
	req, err := http.NewRequestWithContext(ctx, method, url, nil)
	if err != nil {
		return "", err
	}
	before := transport.Token()
	resp, err := (&http.Client{Transport: transport}).Do(req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()

	body, err := io.ReadAll(resp.Body)
	result := resp.Status
	if len(body) > 0 {
		result += " " + string(body)
	}
	if transport.Token() != before {
		result += ", with a new token in Refreshed-API-Token"
	}
	return result, err
}
