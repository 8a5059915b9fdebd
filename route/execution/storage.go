package execution

import (
	"errors"
	"regexp"
	"strings"
)

// storagePathClass is data too, but Airflow opens its connection wherever it decodes one.
const storagePathClass = "airflow.sdk.io.path.ObjectStoragePath"

// cloudURL has the schemes that use nothing but their connection. A user in the URL overrides conn_id.
var cloudURL = regexp.MustCompile(`^(?:s3|s3a|s3n|gs|gcs|abfs|abfss|adl)://(?:[\w.-]+@)?[\w.-]+(?:/\P{Cc}*)?$`)

var errStoragePath = errors.New("a deferral's arguments hold an ObjectStoragePath that is not a cloud's URL with a connection and no options")

// connectionOfStoragePath returns an error for any path that could use the files or the identity of the process that decodes it.
func connectionOfStoragePath(object jsonText) (id string, err error) {
	var path, connection, options jsonText
	_, data, _ := object.wrapped(classTag, "__data__", "__version__")
	if readObject(data, member{"path", &path}, member{"conn_id", &connection}, member{"kwargs", &options}) != nil || !options.isObject() {
		return "", errStoragePath
	}
	members := 0
	for range data.members() {
		members++
	}
	_, inOptions := options.cutToken()
	url, _ := path.text()
	id, _ = connection.text()
	_, rest, _ := strings.Cut(url, "://")
	authority, _, _ := strings.Cut(rest, "/")
	user, _, hasUser := strings.Cut(authority, "@")
	if members != 3 || !inOptions.closes() || !cloudURL.MatchString(url) || strings.Contains(url, "::") || // "::" chains file systems.
		hasUser && user != id || !isLiteralName(id) {
		return "", errStoragePath
	}
	return id, nil
}
