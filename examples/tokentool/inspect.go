package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/rest"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/config"
)

// maxInput is well past the longest token, so the validator reports the excess.
const maxInput = 128 << 10

// advice says what to do about each reason for a refusal.
var advice = map[error]string{
	tiToken.ErrMalformed:     "Check that the whole token was copied, that -api is the API it was made for, and [core] auth_manager for a user's token.",
	tiToken.ErrUnknownKey:    `It was signed with a key or algorithm that is not trusted here. Compare "tokentool doctor" here and on the issuer's host.`,
	tiToken.ErrBadSignature:  `The issuer has another key, or the token was changed. Compare the fingerprint from "tokentool doctor" here and on the issuer's host.`,
	tiToken.ErrExpired:       "Get a new token. If a task waited this long in the queue, raise [scheduler] task_queued_timeout.",
	tiToken.ErrNotYetValid:   "Synchronise the clocks, or raise [api_auth] jwt_leeway.",
	tiToken.ErrWrongIssuer:   "Give [api_auth] jwt_issuer the same value on every host.",
	tiToken.ErrWrongAudience: "Check that -api is the API it was made for, and that jwt_audience is the same on every host.",
}

func (t *tool) inspect(ctx context.Context, args []string) error {
	flags := t.settingsFlags("inspect [flags] < TOKEN_FILE\n\n" +
		"Says whether the token on standard input is accepted, and if not, why.\n" +
		"It checks neither a route's own rules nor revocation.")
	api := flags.String("api", "execution", "the `API` that gets the token: execution or rest")
	var sealKeys []string
	flags.Func("seal-key", "open an envelope of the gateway with the secret in this `file` (repeatable)", func(name string) error {
		sealKeys = append(sealKeys, name)
		return nil
	})
	if err := t.parse(flags, args, 0); err != nil {
		return err
	}
	if *api != "execution" && *api != "rest" {
		return t.misuse(flags, "-api is execution or rest")
	}

	settings, err := t.load(ctx)
	if err != nil {
		return err
	}
	defer settings.Close()
	cfg := settings.Execution
	if *api == "rest" {
		cfg = settings.REST
		cfg.InsecureOptionalSubject = true // checkUser finds the user.
	}
	val, err := tiToken.NewValidator(cfg)
	if err != nil {
		return err
	}
	raw, err := readToken(t.stdin)
	if err == nil && isEnvelope(raw) {
		raw, err = t.openEnvelope(raw, sealKeys)
	}
	if err != nil {
		return err
	}

	tok, err := val.Validate(ctx, raw)
	if err == nil && *api == "rest" {
		err = checkUser(ctx, settings, raw)
	}
	if err == nil {
		fmt.Fprintf(t.stdout, "accepted: it expires at %s\n", tok.ExpiresAt().UTC().Format(time.RFC3339))
		if tok.Scope() == tiToken.ScopeCallback {
			fmt.Fprintln(t.stdout, "It is a queued callback's token. Its sub is the callback's id, and it serves only to start that callback, from Airflow 3.4 on.")
		}
		t.showContent(raw, "")
		return nil
	}
	for reason, remedy := range advice {
		if errors.Is(err, reason) {
			fmt.Fprintf(t.stdout, "refused: %v\n%s\n", err, cmp.Or(otherKind(raw), remedy))
			t.showContent(raw, " (unverified)")
			return exitCode(exitRefused)
		}
	}
	return fmt.Errorf("cannot tell: %w", err)
}

// checkUser presents raw to package rest, which knows how each auth manager names a user.
func checkUser(ctx context.Context, settings *config.Settings, raw string) error {
	cfg := rest.Config{Tokens: settings.REST, AuthManager: settings.AuthManager}
	cfg.Tokens.Logger = slog.New(slog.DiscardHandler) // inspect prints the refusal.
	auth, err := rest.New(cfg)
	if err != nil {
		return err
	}
	defer auth.Close()
	r := httptest.NewRequestWithContext(ctx, http.MethodGet, "/", nil)
	r.Header.Set("Authorization", "Bearer "+raw)
	auth.WithErrorHandler(func(_ http.ResponseWriter, _ *http.Request, refusal *middleware.Refusal) {
		err = cmp.Or[error](refusal.Err, refusal)
	}).RequireUser(http.NotFoundHandler()).ServeHTTP(httptest.NewRecorder(), r)
	return err
}

// readToken takes a token alone, or as it stands in a header.
func readToken(r io.Reader) (string, error) {
	input, err := io.ReadAll(io.LimitReader(r, maxInput))
	if err != nil {
		return "", err
	}
	text := strings.TrimPrefix(string(input), "\ufeff")
	if wide, ok := strings.CutPrefix(text, "\xff\xfe"); ok { // PowerShell's ">" writes UTF-16, and a token is ASCII.
		text = strings.ReplaceAll(wide, "\x00", "")
	}
	words := strings.Fields(text)
	for _, label := range []string{"Authorization:", "Bearer"} {
		if len(words) > 0 && strings.EqualFold(words[0], label) {
			words = words[1:]
		}
	}
	return strings.Join(words, " "), nil
}

// showContent prints the header and claims, if they can be read. Without the signature they open nothing.
func (t *tool) showContent(raw, note string) {
	content := jwt.MapClaims{}
	token, _, err := jwt.NewParser(jwt.WithJSONNumber()).ParseUnverified(raw, content)
	if err != nil {
		return
	}
	for name := range content {
		if strings.HasSuffix(name, "_token") { // Keycloak's own tokens ride along as claims.
			content[name] = "(hidden)"
		}
	}
	// Encoding them again escapes what a forged token might aim at the terminal.
	header, headerErr := json.Marshal(token.Header)
	claims, claimsErr := json.Marshal(content)
	if headerErr == nil && claimsErr == nil {
		fmt.Fprintf(t.stdout, "header%s: %s\nclaims%[1]s: %[3]s\n", note, header, claims)
	}
}
