package main

import (
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"slices"

	"github.com/execauth/execauth/examples/gateway/internal/usage"
	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/route/execution"
)

// command returns what the flags ask for in place of serving, or nil. None needs a key or Airflow's settings.
func (o options) command() func(stdout io.Writer, log *slog.Logger) error {
	switch {
	case o.version:
		return func(stdout io.Writer, _ *slog.Logger) error {
			_, err := fmt.Fprintln(stdout, "gateway", version())
			return err
		}
	case o.routes:
		return o.withPolicy("-routes", o.printRoutes)
	case len(o.learn) > 0:
		return o.withPolicy("-learn", func(p *policy.Policy, stdout io.Writer, log *slog.Logger) error {
			remoteLogs, xcomBackend := everyDagsConnections(log)
			return usage.Learn(o.learn, p, remoteLogs, xcomBackend, stdout, log)
		})
	case len(o.review) > 0:
		return o.withPolicy("-review", o.printReview)
	case o.who != "":
		return o.withPolicy("-who", func(p *policy.Policy, stdout io.Writer, _ *slog.Logger) error { return usage.Who(o.who, p, stdout) })
	}
	return nil
}

func (o options) withPolicy(flag string, command func(*policy.Policy, io.Writer, *slog.Logger) error) func(io.Writer, *slog.Logger) error {
	return func(stdout io.Writer, log *slog.Logger) error {
		p, err := policy.Load(o.policyFiles...)
		if err != nil {
			return fmt.Errorf("-policy: %w", err)
		}
		warnAboutPolicy(log, p.Warnings())
		if err := command(p, stdout, log); err != nil {
			return fmt.Errorf("%s: %w", flag, err)
		}
		return nil
	}
}

// printRoutes writes the table in the order in which it matches, and then p if it came from files.
func (o options) printRoutes(p *policy.Policy, stdout io.Writer, _ *slog.Logger) error {
	if err := o.checkSealed(p); err != nil {
		return err
	}
	cfg := execution.Config{Authenticate: func(http.Handler) http.Handler { return http.NotFoundHandler() }}
	if len(o.sealKeys) > 0 {
		cfg.CallerOf = callerOf
	}
	api, err := execution.New(cfg)
	if err != nil {
		return err
	}
	api.HandleAll(http.NotFoundHandler())
	for _, route := range api.Routes() {
		if _, err := fmt.Fprintln(stdout, route); err != nil {
			return err
		}
	}
	if len(o.policyFiles) == 0 {
		return nil
	}
	fmt.Fprintf(stdout, "\n# The policy in %q\n", o.policyFiles)
	return usage.Print(stdout, p)
}

func (o options) printReview(p *policy.Policy, stdout io.Writer, log *slog.Logger) error {
	if page, err := os.Stat(o.html); err == nil {
		policyFiles, _ := o.listPolicyFiles() // They have just been loaded.
		for _, name := range slices.Concat(o.review, policyFiles) {
			if input, err := os.Stat(name); err == nil && os.SameFile(page, input) {
				return fmt.Errorf("-html would overwrite %s", name)
			}
		}
	}
	review, err := usage.NewReview(o.review, p, log)
	if err != nil {
		return err
	}
	if o.html != "" { // First, since a reader of stdout may stop early.
		page, err := review.Page()
		if err == nil {
			err = os.WriteFile(o.html, page, 0o600)
		}
		if err != nil {
			return fmt.Errorf("-html: %w", err)
		}
	}
	if err := review.Print(stdout); err != nil || !o.strict {
		return err
	}
	return review.Strict()
}
