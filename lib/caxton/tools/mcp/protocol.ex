defmodule Caxton.Tools.MCP.Protocol do
  @moduledoc false
  # What MCP's client and server both know of the protocol: its revisions, codes and headers.
  #
  # A legacy revision begins with the handshake `initialize`. The modern one has none, and each
  # request names its revision in `_meta`.

  alias Caxton.HTTP

  @typedoc "The name of a header, and the path of the argument that it repeats."
  @type header_path :: {String.t(), [String.t()]}

  @codes %{
    invalid_request: -32_600,
    method_not_found: -32_601,
    invalid_params: -32_602,
    header_mismatch: -32_020,
    unsupported_version: -32_022
  }

  @spec modern() :: String.t()
  def modern, do: "2026-07-28"

  @doc "The newest comes first."
  @spec legacy() :: [String.t()]
  def legacy, do: ~w(2025-11-25 2025-06-18 2025-03-26 2024-11-05)

  @spec code(atom()) :: integer()
  def code(name), do: Map.fetch!(@codes, name)

  @doc "Returns a key of `_meta` that the protocol reserves."
  @spec meta(String.t()) :: String.t()
  def meta(name), do: "io.modelcontextprotocol/" <> name

  @spec implementation() :: map()
  def implementation, do: %{name: "caxton_ex", version: "#{Application.spec(:caxton_ex, :vsn)}"}

  @doc "Text that a header cannot carry as it is goes as Base64, between marks."
  @spec encode_header(String.t()) :: String.t()
  def encode_header(text) do
    if text =~ ~r/\A[!-~]([ -~]*[!-~])?\z/ and not String.starts_with?(text, "=?base64?") do
      text
    else
      "=?base64?#{Base.encode64(text)}?="
    end
  end

  @spec decode_header(binary() | nil) :: binary() | nil
  def decode_header("=?base64?" <> rest = header) do
    case Base.decode64(String.replace_suffix(rest, "?=", "")) do
      {:ok, text} -> text
      :error -> header
    end
  end

  def decode_header(header), do: header

  @doc "Finds the properties of a schema that are marked with `x-mcp-header`."
  @spec header_paths(term()) :: [header_path()]
  def header_paths(%{"properties" => %{} = properties}) do
    for {key, %{} = property} <- properties,
        {name, path} <- own_header(property["x-mcp-header"]) ++ header_paths(property) do
      {name, [key | path]}
    end
  end

  def header_paths(_schema), do: []

  defp own_header(name) do
    if is_binary(name) and name =~ ~r/\A[!#$%&'*+.^`|~a-zA-Z0-9_-]+\z/,
      do: [{"mcp-param-" <> name, []}],
      else: []
  end

  @spec argument_headers([header_path()], term()) :: HTTP.headers()
  def argument_headers(paths, args) do
    for {name, path} <- paths,
        value <- [Enum.reduce(path, args, &argument/2)],
        is_binary(value) or is_integer(value) or is_boolean(value) do
      {name, encode_header(to_string(value))}
    end
  end

  # The host's own arguments may have atoms for keys.
  defp argument(name, %{} = args) do
    case Enum.find(Map.to_list(args), fn {key, _value} -> to_string(key) == name end) do
      {_key, value} -> value
      nil -> nil
    end
  end

  defp argument(_name, _not_an_object), do: nil
end
