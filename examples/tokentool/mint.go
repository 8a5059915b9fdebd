package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/execauth/execauth/tiToken"
)

func (t *tool) mint(ctx context.Context, args []string) error {
	flags := t.settingsFlags("mint -sub SUBJECT [flags]\n\nPrints a new token, signed with the configured key.")
	kind := flags.String("type", "execution", "the `kind` of token: execution, workload, callback or user")
	lifetime := flags.Duration("lifetime", 0, "how long it is valid, such as 90s or 1h (default: from the settings)")
	var claims tiToken.Claims
	flags.StringVar(&claims.Subject, "sub", "", "the `subject`: the UUID of a task instance or a callback; for a user, the login name under\nthe simple auth manager, and the id of the row in ab_user under FAB")
	flags.StringVar(&claims.Team, "team", "", "the team's `name`")
	flags.Func("grants", "all that it may use, as `JSON` such as {\"variables:read\": [\"etl/*\"]}", func(text string) error {
		return decodeObject(text, &claims.Grants)
	})
	flags.Func("claims", "further claims, as `JSON` such as {\"role\": \"ADMIN\"}", func(text string) error {
		return decodeObject(text, &claims.Custom)
	})
	if err := t.parse(flags, args, 0); err != nil {
		return err
	}
	switch {
	case !slices.Contains([]string{"execution", "workload", "callback", "user"}, *kind):
		return t.misuse(flags, "-type is execution, workload, callback or user")
	case claims.Subject == "":
		return t.misuse(flags, "-sub is required")
	case *lifetime < time.Second && isSet(flags, "lifetime"):
		return t.misuse(flags, "-lifetime is under one second")
	}

	settings, err := t.load(ctx)
	if err != nil {
		return err
	}
	defer settings.Close()
	cfg := settings.REST
	if *kind != "user" {
		cfg, claims.Scope = settings.Execution, tiToken.Scope(*kind)
	}
	if cfg.Key == nil {
		return errors.New("these settings only verify; set [api_auth] jwt_private_key_path to sign")
	}
	if *lifetime > 0 {
		cfg.Lifetime, cfg.WorkloadLifetime = *lifetime, *lifetime
	}

	gen, err := tiToken.NewGenerator(cfg)
	if err != nil {
		return err
	}
	raw, err := gen.Generate(claims)
	if err != nil {
		return t.misuse(flags, err.Error()) // The key is good, so the fault is in the claims.
	}
	_, err = fmt.Fprintln(t.stdout, raw)
	return err
}

// decodeObject refuses null, which as grants would lift every limit, and keeps each digit of a number.
func decodeObject(text string, into any) error {
	if !json.Valid([]byte(text)) || !strings.HasPrefix(strings.TrimSpace(text), "{") {
		return errors.New("not a JSON object")
	}
	dec := json.NewDecoder(strings.NewReader(text))
	dec.UseNumber()
	return dec.Decode(into)
}

func isSet(flags *flag.FlagSet, name string) (set bool) {
	flags.Visit(func(f *flag.Flag) { set = set || f.Name == name })
	return set
}
