package config_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken/config"
	"github.com/execauth/execauth/tiToken/keys"
)

func TestSecretHasAirflowsBytesAndWarnsOfSurprises(t *testing.T) {
	const in = "[api_auth]\njwt_secret = "
	for name, tc := range map[string]struct {
		deployment
		want, warning string
	}{
		"base64 is not decoded":   {file(in + "c2VjcmV0+/=="), "c2VjcmV0+/==", ""},
		"variable over file":      {file(in+"a", secretVar+hidden), hidden, ""},
		"last of two variables":   {env(secretVar+"a", secretVar+"b"), "b", ""},
		"%% in the file":          {file(in + hidden + "%%"), hidden + "%", `has "%%"`},
		"%% in a variable":        {env(secretVar + hidden + "%%"), hidden + "%%", `has "%%"`},
		"% in a variable":         {env(secretVar + "a%b"), "a%b", ""},
		"%(name)s":                {file(in + "%(my_jwt_secret)s!\nmy_jwt_secret = " + hidden), hidden + "!", ""},
		"all from $NAME":          {file(in+"${AIRFLOW_JWT_SECRET}", "AIRFLOW_JWT_SECRET="+hidden), hidden, ""},
		"$NAME inside":            {env(secretVar+hidden+"$A.b", "A=x"), hidden + "x.b", "was replaced"},
		"$NAME within $NAME":      {env(secretVar+"$A", "A=${B}1", "B=b"), "b1", ""},
		"unset $NAME":             {env(secretVar + "$" + hidden), "$" + hidden, "is not set"},
		"$ with no name":          {env(secretVar + "a$-${}$${"), "a$-${}$${", ""},
		"leading ~":               {env(secretVar + "~/" + hidden), "/home/ada/" + hidden, "was replaced"},
		"~ of the root folder":    {env(secretVar+"~", "HOME=/"), "/", "was replaced"},
		"~ of no user":            {env(secretVar + "~" + hidden), "~" + hidden, ""},
		"# inside":                {file(in + "a#b;c"), "a#b;c", ""},
		"# after a space":         {file(in + hidden + " # new"), hidden + " # new", "comment"},
		"double quotes":           {file(in + `"` + hidden + `"`), `"` + hidden + `"`, "quotes"},
		"single quotes":           {env(secretVar + "'a'"), "'a'", "quotes"},
		"backticks":               {file(in + "`a`b"), "`a`b", ""},
		"final newline":           {env(secretVar + hidden + "\n"), hidden + "\n", "newline"},
		"space in the file":       {file(in + "\u00a0 a b \t\x1f\n\n"), "a b", ""},
		"continued":               {file(in + "a\n\n # note\n\tb\n\n"), "a\n\nb", "indented lines"},
		"swallows the next line":  {file(in + "a\n jwt_leeway = 5"), "a\njwt_leeway = 5", "it is indented"},
		"beside an unused _cmd":   {file(in + "a\njwt_secret_cmd = false"), "a", "wins over [api_auth] jwt_secret_cmd"},
		"overridden bad % syntax": {file(in+"50%", secretVar+"a"), "a", ""},
	} {
		t.Run(name, func(t *testing.T) {
			s := tc.load(t)
			assertSecret(t, tc.want, s)
			assertWarning(t, tc.warning, s)
		})
	}
}

func TestSecretComesFromTheCallersBackend(t *testing.T) {
	type key struct{}
	errDown := errors.New("the vault is sealed")
	backend := func(ctx context.Context, name string) (string, error) {
		assert.Equal(t, "the caller's", ctx.Value(key{}))
		if text, ok := map[string]string{"a%$HOME": hidden + "$HOME", "empty": ""}[name]; ok {
			return text, nil
		}
		return "", errDown
	}
	ask := func(d deployment) (*config.Settings, error) {
		opts := d.options(t)
		opts.Secret, opts.RandomSecret = backend, true
		return config.Load(context.WithValue(t.Context(), key{}, "the caller's"), opts)
	}

	assertSecret(t, hidden+"$HOME", testkit.Must(ask(file("[api_auth]\njwt_secret = a", auth+"JWT_SECRET_SECRET=a%$HOME"))))
	assertSecret(t, hidden+"$HOME", testkit.Must(ask(file("[api_auth]\njwt_secret_secret = a%%$HOME"))))

	_, err := ask(file(withSecret, auth+"JWT_SECRET_SECRET=other"))
	assert.ErrorIs(t, err, errDown)
	_, err = ask(file(withSecret, auth+"JWT_SECRET_SECRET=empty"))
	assert.ErrorContains(t, err, "gave an empty secret")
	assert.Contains(t, refusal(t, file(withSecret, auth+"JWT_SECRET_SECRET="+hidden).options(t)), "needs a secrets backend")
}

func TestNoKeyIsAnErrorThatNamesTheSetting(t *testing.T) {
	assert.Contains(t, refusal(t, env().options(t)), "set [api_auth] jwt_secret (AIRFLOW__API_AUTH__JWT_SECRET)")
}

func TestRandomSecretIsOptInAndWarns(t *testing.T) {
	opts := env("JWT_SECRET=another program's", "AIRFLOW_VAR_JWT_SECRET=a Dag's").options(t)
	opts.RandomSecret = true
	first, second := load(t, opts), load(t, opts)
	assert.True(t, first.Random)
	assertWarning(t, "no key is configured", first)
	assert.NotEqual(t, first.Execution.Key.SigningKey().Fingerprint(), second.Execution.Key.SigningKey().Fingerprint())
	assert.Same(t, first.Execution.Key, first.REST.Key)
	var log testkit.Log
	keys.WarnIfWeak(log.Logger(), first.Execution.Key)
	assert.Empty(t, log.String(), "the made-up secret is long enough")

	opts.Environ = []string{secretVar + hidden}
	configured := load(t, opts)
	assert.False(t, configured.Random)
	assertSecret(t, hidden, configured)
}

func TestMisplacedKeyIsNamedAndNeverReplacedByARandomOne(t *testing.T) {
	const line = "\njwt_secret = " + hidden
	for name, tc := range map[string]struct {
		deployment
		where, cause string
	}{
		"another section's variable": {env("AIRFLOW__SECRETS__JWT_SECRET=" + hidden), "AIRFLOW__SECRETS__JWT_SECRET", "no setting has this variable"},
		"single underscores":         {env("AIRFLOW_API_AUTH_JWT_SECRET=" + hidden), "AIRFLOW_API_AUTH_JWT_SECRET", "no setting has this variable"},
		"lower-case variable":        {env("airflow__api_auth__jwt_secret=" + hidden), "airflow__api_auth__jwt_secret", "no setting has this variable"},
		"invented ending":            {env(auth + "JWT_SECRET_FILE=/run/key"), "JWT_SECRET_FILE", "no setting has this variable"},
		"private key with no _path":  {env(auth + "JWT_PRIVATE_KEY=" + hidden), "JWT_PRIVATE_KEY ", "is [api_auth] jwt_private_key_path"},
		"JWKS with no trusted_":      {file("[api_auth]\njwks_url = a"), "] jwks_url", "is [api_auth] trusted_jwks_url"},
		"another section":            {file("[core]" + line), "[core] jwt_secret (", "wrong section"},
		"upper-case section":         {file("[API_AUTH]" + line), "[API_AUTH] jwt_secret", "lower case"},
		"spaces in the section":      {file("[ api_auth ]" + line), "[ api_auth ] jwt_secret", "no spaces"},
		"upper-case name":            {file("[api_auth]\nJWT_SECRET = " + hidden), "[api_auth] JWT_SECRET", "lower case"},
		"DEFAULT with no section":    {file("[DEFAULT]" + line), "[DEFAULT] jwt_secret", "wrong section"},
		"indented":                   {file("[api_auth]\nother = 1\n jwt_secret = " + hidden), "airflow.cfg:2", "indented"},
		"no delimiter":               {file("[api_auth]\njwt_secret " + hidden + "=="), "airflow.cfg:2", `"=" after it is missing`},
	} {
		t.Run(name, func(t *testing.T) {
			opts := tc.options(t)
			opts.RandomSecret = true
			message := refusal(t, opts)
			assert.Contains(t, message, "set [api_auth] jwt_secret (AIRFLOW__API_AUTH__JWT_SECRET)")
			assert.Contains(t, message, tc.where)
			assert.Contains(t, message, tc.cause)

			opts.Environ = append(opts.Environ, secretVar+"in its place")
			assertWarning(t, tc.where, load(t, opts))
		})
	}
}

func TestBrokenSecretIsNeverReplacedByARandomOne(t *testing.T) {
	const in = "[api_auth]\njwt_secret = " + hidden
	for name, tc := range map[string]struct {
		deployment
		want string
	}{
		"empty":                 {env(secretVar), "is empty; give it"},
		"empty over the file":   {file(in, secretVar), "still wins over [api_auth] jwt_secret ("},
		"empty over a _cmd":     {file("[api_auth]\njwt_secret =\njwt_secret_cmd = x"), "still wins over [api_auth] jwt_secret_cmd"},
		"lone %":                {file(in + "%" + hidden), `write "%%"`},
		"% at the end":          {file(in + "%"), `write "%%"`},
		"%(name) with no s":     {file(in + "%(jwt_secret)d"), `write "%%"`},
		"unknown %(name)s":      {file(in + "%(" + hidden + ")s"), "names no setting"},
		"%(name)s in a loop":    {file(in + "%(jwt_secret)s"), "in a loop"},
		"$NAME in a loop":       {env(secretVar+"$A", "A="+hidden+"$A"), "leads back to itself"},
		"legacy code page":      {file(in + "\xe9"), "not UTF-8"},
		"a PEM key":             {env(secretVar + "-----BEGIN PUBLIC KEY-----" + hidden), "is a PEM key"},
		"under a broken header": {file("[api_auth\njwt_secret = " + hidden), "above the first section"},
	} {
		t.Run(name, func(t *testing.T) {
			opts := tc.options(t)
			opts.RandomSecret = true
			assert.Contains(t, refusal(t, opts), tc.want)
		})
	}
}

func TestOptionsPrintWithoutTheirVariables(t *testing.T) {
	opts := config.Options{File: "airflow.cfg", Environ: []string{secretVar + hidden}}
	var out strings.Builder
	for _, v := range []any{opts, &opts, struct{ Options config.Options }{opts}} {
		for _, verb := range []string{"%v", "%+v", "%#v", "%s", "%q", "%x", "%d"} {
			fmt.Fprintf(&out, verb, v)
		}
		slog.New(slog.NewTextHandler(&out, nil)).Info("value", "v", v)
		slog.New(slog.NewJSONHandler(&out, nil)).Info("value", "v", v)
	}
	assertHidden(t, out.String())
	assert.Contains(t, out.String(), "airflow.cfg")
}
