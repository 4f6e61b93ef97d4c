defmodule Caxton.Log do
  @moduledoc false
  # Writes log lines that may hold text from a guest or a user.

  require Logger

  @doc "Logs a line about an agent."
  @spec agent(Logger.level(), String.t(), String.t()) :: :ok
  def agent(level, name, text), do: about(level, [caxton_agent: name], text)

  @doc "Logs a line about the agent or the module that `metadata` names. See `subject/1`."
  @spec about(Logger.level(), keyword(), String.t()) :: :ok
  def about(level, metadata, text) do
    Logger.log(level, fn -> escape("Caxton: #{subject(metadata)}: #{text}") end, metadata)
  end

  @doc """
  Names the `:caxton_agent` and `:caxton_tenant` of `metadata`, or else its `:caxton_module`.
  """
  @spec subject(keyword()) :: String.t()
  def subject(metadata) do
    agent = metadata[:caxton_agent]
    tenant = metadata[:caxton_tenant]
    guest = if agent, do: "agent #{inspect(agent)}", else: "module #{metadata[:caxton_module]}"

    if is_binary(tenant), do: "#{guest} of tenant #{inspect(tenant)}", else: guest
  end

  @doc """
  Names what was raised, thrown or exited with, and leaves out the data that it carries.

  The name is an exception's module, or the atom that a reason is or begins with.
  """
  @spec crash_name(:error | :exit | :throw, term()) :: String.t()
  def crash_name(:error, reason) do
    %module{} = Exception.normalize(:error, reason)
    inspect(module)
  end

  def crash_name(kind, reason) do
    case reason_tag(reason) do
      {:ok, tag} -> "(#{kind}) #{inspect(tag)}"
      :error -> "(#{kind})"
    end
  end

  defp reason_tag(reason) when is_atom(reason), do: {:ok, reason}
  defp reason_tag(%module{}), do: {:ok, module}

  defp reason_tag(reason) when is_tuple(reason) and reason != {} do
    [first | _data] = Tuple.to_list(reason)
    reason_tag(first)
  end

  defp reason_tag(_data), do: :error

  @doc "Escapes whatever could end the line, forge another, or command a terminal."
  @spec escape(binary()) :: String.t()
  def escape(text), do: escape(text, "")

  defp escape(<<char::utf8, rest::binary>>, done), do: escape(rest, done <> escape_char(char))
  defp escape(<<byte, rest::binary>>, done), do: escape(rest, done <> "\\x" <> hex(byte, 2))
  defp escape(<<>>, done), do: done

  defp escape_char(?\n), do: "\\n"
  defp escape_char(?\r), do: "\\r"
  defp escape_char(?\t), do: "\\t"

  # Control characters, Unicode's line separators, and the marks that reorder text.
  defp escape_char(char)
       when char < 0x20 or char in 0x7F..0x9F
       when char in 0x2028..0x202E or char in 0x2066..0x2069 do
    "\\u" <> hex(char, 4)
  end

  defp escape_char(char), do: <<char::utf8>>

  defp hex(number, digits), do: number |> Integer.to_string(16) |> String.pad_leading(digits, "0")
end
