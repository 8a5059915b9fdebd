package main

import (
	"context"
	"flag"

	"github.com/execauth/execauth/examples/tokentool/internal/worker"
	"github.com/execauth/execauth/tiToken/config"
)

// workerFlags keeps URLs as text, since package flag would repeat a bad one, password and all.
type workerFlags struct {
	check       bool
	airflowURLs []string
}

func addWorkerFlags(flags *flag.FlagSet) *workerFlags {
	w := new(workerFlags)
	flags.BoolVar(&w.check, "worker", false, "check this host as a worker; run it with the worker's user and variables")
	flags.Func("airflow-url", "with -worker, the `URL` of an API server that must not serve tasks, besides [api] base_url (repeatable)", func(url string) error {
		w.airflowURLs = append(w.airflowURLs, url)
		return nil
	})
	return w
}

func (t *tool) checkWorker(ctx context.Context, flags *flag.FlagSet, given *workerFlags, strict bool) (err error) {
	host := worker.Host{Environ: t.environ, Root: t.root}
	for _, url := range given.airflowURLs {
		address, err := worker.ParseAddress(url)
		if err != nil {
			return t.misuse(flags, "-airflow-url: "+err.Error())
		}
		host.Airflow = append(host.Airflow, address)
	}
	if host.Settings, err = config.Read(t.options()); err != nil {
		return err
	}

	report := host.Check(ctx)
	warned := t.warnings.flush(t.stdout) > 0 // of TLS settings that stop the worker too
	if err := report.Print(t.stdout); err != nil {
		return err
	}
	if strict && (warned || !report.Passed()) {
		return exitCode(exitRefused)
	}
	return nil
}
