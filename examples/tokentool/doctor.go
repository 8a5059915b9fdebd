package main

import (
	"cmp"
	"context"
	"fmt"
	"text/tabwriter"

	"github.com/execauth/execauth/middleware/rest"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/config"
	"github.com/execauth/execauth/tiToken/keys"
)

func (t *tool) doctor(ctx context.Context, args []string) error {
	flags := t.settingsFlags("doctor [flags]\n\n" +
		"Shows each setting with its source, warnings, and key fingerprints to compare\nacross hosts. With -worker, it says instead what lets a task on this host go\n" +
		"round the gateway's policy. It never shows a secret.")
	strict := flags.Bool("strict", false, "exit with 1 if there is a warning; one for particular releases counts only with -airflow")
	running := anyRelease
	flags.Func("airflow", "the `release` of Airflow that you run, such as 3.1 (default: warn for each release)", func(text string) (err error) {
		running, err = parseRelease(text)
		return err
	})
	onWorker := addWorkerFlags(flags)
	if err := t.parse(flags, args, 0); err != nil {
		return err
	}
	switch {
	case onWorker.check && running != anyRelease:
		return t.misuse(flags, "-worker knows every release, so leave -airflow out; an address goes in -airflow-url")
	case onWorker.check:
		return t.checkWorker(ctx, flags, onWorker, *strict)
	case len(onWorker.airflowURLs) > 0:
		return t.misuse(flags, "-airflow-url needs -worker")
	}
	settings, err := t.load(ctx)
	if err != nil {
		return err
	}
	defer settings.Close()

	table := tabwriter.NewWriter(t.stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "SETTING\tVALUE\tSOURCE")
	for _, v := range settings.Values {
		fmt.Fprintf(table, "%s\t%s\t%s\n", v.Name, cmp.Or(v.Text, "-"), v.Source)
	}
	fmt.Fprintln(table)
	if err := table.Flush(); err != nil {
		return err
	}

	fmt.Fprintln(t.stdout, "users:     ", describeManager(settings.AuthManager))
	err = t.checkKeys(ctx, settings)
	warned := t.warnings.flush(t.stdout) > 0
	for _, trap := range findTraps(settings) {
		if running == anyRelease || trap.first <= running && running <= trap.last {
			fmt.Fprintf(t.stdout, "warning: on Airflow %s: %s\n", trap.releases(), trap.text)
			// Settings that suit some release must pass -strict unless another is named.
			warned = warned || running != anyRelease
		}
	}
	if running > latestRelease {
		fmt.Fprintf(t.stdout, "warning: this tokentool knows Airflow up to %s; %s may read these settings otherwise, so get a later tokentool\n", latestRelease, running)
		warned = true
	}
	if err == nil && warned && *strict {
		return exitCode(exitRefused)
	}
	return err
}

func describeManager(class string) string {
	switch class {
	case rest.SimpleAuthManager:
		return "the simple auth manager; a token's sub is the login name"
	case rest.FABAuthManager:
		return "the FAB auth manager; a token's sub is the id of the user's row"
	case rest.KeycloakAuthManager:
		return "the Keycloak auth manager; a token names the user in user_id and name"
	}
	return "an auth manager that is not known here"
}

// checkKeys lists the keys, and warns if these settings refuse the tokens that they sign.
func (t *tool) checkKeys(ctx context.Context, settings *config.Settings) error {
	cfg := settings.Execution
	if cfg.Key == nil {
		fmt.Fprintln(t.stdout, "signs with: nothing; these settings only verify")
	} else {
		fmt.Fprintln(t.stdout, "signs with:", describe(cfg.Key.SigningKey()))
	}

	if settings.JWKS == nil {
		fmt.Fprintln(t.stdout, "trusts:    ", describe(cfg.Key.SigningKey()))
	} else {
		if err := settings.JWKS.Health(ctx); err != nil {
			return err
		}
		for _, key := range settings.JWKS.Keys() {
			fmt.Fprintln(t.stdout, "trusts:    ", describe(key))
		}
	}
	if cfg.Key == nil {
		return nil
	}
	return tryOwnToken(ctx, cfg)
}

func tryOwnToken(ctx context.Context, cfg tiToken.Config) error {
	gen, err := tiToken.NewGenerator(cfg)
	if err != nil {
		return err
	}
	val, err := tiToken.NewValidator(cfg)
	if err != nil {
		return err
	}
	raw, err := gen.Generate(tiToken.Claims{Subject: "00000000-0000-0000-0000-000000000000"})
	if err != nil {
		return err
	}
	if _, err := val.Validate(ctx, raw); err != nil {
		cfg.Logger.WarnContext(ctx, "a token signed here is refused here", "error", err)
	}
	return nil
}

func describe(key *keys.Key) string {
	return fmt.Sprintf("%s, kid %q, fingerprint %s", key.Algorithm(), key.ID(), key.Fingerprint())
}
