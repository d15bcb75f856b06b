// Reads an Envoy config from standard input, checks it against Envoy's own schema, and prints it as JSON.
package main

import (
	"fmt"
	"io"
	"os"

	bootstrap "github.com/envoyproxy/go-control-plane/envoy/config/bootstrap/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/ext_authz/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/lua/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/router/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/network/http_connection_manager/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/transport_sockets/tls/v3"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/reflect/protopath"
	"google.golang.org/protobuf/reflect/protorange"
	"google.golang.org/protobuf/reflect/protoreflect"
	"sigs.k8s.io/yaml"
)

func must(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// A message's own check stops at each typed_config, so every message is visited.
func validate(path protopath.Values) error {
	if message, ok := path.Index(-1).Value.Interface().(protoreflect.Message); ok {
		if checked, ok := message.Interface().(interface{ ValidateAll() error }); ok {
			return checked.ValidateAll()
		}
	}
	return nil
}

func main() {
	text, err := io.ReadAll(os.Stdin)
	must(err)
	json, err := yaml.YAMLToJSONStrict(text)
	must(err)
	var config bootstrap.Bootstrap
	must(protojson.Unmarshal(json, &config))
	must(protorange.Range(config.ProtoReflect(), validate))
	fmt.Println(string(json))
}
