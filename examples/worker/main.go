// Command worker plays an Airflow worker. It reads a workload, starts the task,
// sends heartbeats while it pretends to work, and reports success:
//
//	worker -server http://127.0.0.1:8080/execution < workload.json
package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/google/uuid"

	"github.com/execauth/execauth/reissue/worker"
)

// apiVersion is the version of the Execution API that Airflow 3.3's workers ask for.
const apiVersion = "2026-06-30"

func main() {
	server := flag.String("server", "http://127.0.0.1:8080/execution", "the Execution API's `URL`")
	duration := flag.Duration("duration", 10*time.Second, "how long the task takes")
	interval := flag.Duration("heartbeat", 5*time.Second, "the time between heartbeats")
	flag.Usage = func() {
		fmt.Fprintln(flag.CommandLine.Output(), "usage: worker [flags] < workload.json")
		flag.PrintDefaults()
	}
	flag.Parse()
	if flag.NArg() > 0 || *interval <= 0 {
		flag.Usage()
		os.Exit(2)
	}

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, *server, *duration, *interval)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "worker:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, server string, duration, interval time.Duration) error {
	if err := worker.ProtectProcess(); err != nil {
		return err
	}
	text, err := io.ReadAll(io.LimitReader(os.Stdin, 4<<20+1))
	if err != nil {
		return err
	}
	workload, err := worker.ParseWorkload(text)
	if err != nil {
		return err
	}
	if workload.TaskInstanceID == uuid.Nil {
		return errors.New(`the workload names no task instance in "ti"`)
	}
	transport, err := worker.NewTransport(server, workload.Token(), nil)
	if err != nil {
		return err
	}

	t := task{
		client: &http.Client{Transport: transport, Timeout: 10 * time.Second},
		url:    strings.TrimSuffix(server, "/") + "/task-instances/" + workload.TaskInstanceID.String(),
	}
	if err := t.execute(ctx, duration, interval); err != nil {
		return err
	}
	fmt.Println("task", workload.TaskInstanceID, "succeeded")
	return nil
}

type task struct {
	client *http.Client
	url    string
}

type message map[string]any

func (t task) execute(ctx context.Context, duration, interval time.Duration) error {
	host, err := os.Hostname()
	if err != nil {
		return err
	}
	start := message{"state": "running", "hostname": host, "unixname": "worker", "pid": os.Getpid(), "start_date": time.Now()}
	if err := t.call(ctx, http.MethodPatch, "/run", start); err != nil {
		return err
	}

	done, heartbeats := time.After(duration), time.Tick(interval)
	for {
		select {
		case <-heartbeats:
			if err := t.call(ctx, http.MethodPut, "/heartbeat", message{"hostname": host, "pid": os.Getpid()}); err != nil {
				return err
			}
		case <-done:
			return t.call(ctx, http.MethodPatch, "/state", message{"state": "success", "end_date": time.Now()})
		case <-ctx.Done():
			failed := t.call(context.WithoutCancel(ctx), http.MethodPatch, "/state", message{"state": "failed", "end_date": time.Now()})
			return errors.Join(context.Cause(ctx), failed)
		}
	}
}

// call retries after a 5xx or no answer at all, as Airflow's worker does.
func (t task) call(ctx context.Context, method, path string, body message) error {
	for wait := 250 * time.Millisecond; ; wait *= 2 {
		status, err := t.try(ctx, method, path, body)
		if err == nil || status >= 300 && status < 500 || wait > 4*time.Second {
			return err
		}
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return err
		}
	}
}

func (t task) try(ctx context.Context, method, path string, body message) (status int, err error) {
	text, err := json.Marshal(body)
	if err != nil {
		return 0, err
	}
	req, err := http.NewRequestWithContext(ctx, method, t.url+path, bytes.NewReader(text))
	if err != nil {
		return 0, err
	}
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set("Airflow-API-Version", apiVersion)
	resp, err := t.client.Do(req)
	if err != nil {
		return 0, err
	}
	defer resp.Body.Close()

	answer, err := io.ReadAll(io.LimitReader(resp.Body, 1<<20))
	if err == nil && resp.StatusCode >= 300 {
		err = fmt.Errorf("%s %s: %s: %.200q", method, path, resp.Status, answer)
	}
	return resp.StatusCode, err
}
