defmodule Caxton.Log do
  @moduledoc false
  # Writes log lines that may hold text from a guest or a user.

  require Logger

  @doc "Logs a line about an agent."
  @spec agent(Logger.level(), String.t(), String.t()) :: :ok
  def agent(level, name, text) do
    Logger.log(level, fn -> escape("Caxton: agent #{inspect(name)}: #{text}") end,
      caxton_agent: name
    )
  end

  @doc "Escapes whatever could end the line, forge another, or command a terminal."
  @spec escape(String.t()) :: String.t()
  def escape(text), do: for(<<char::utf8 <- text>>, into: "", do: escape_char(char))

  defp escape_char(?\n), do: "\\n"
  defp escape_char(?\r), do: "\\r"
  defp escape_char(?\t), do: "\\t"

  defp escape_char(char)
       when char < 0x20 or char in 0x7F..0x9F or char in 0x2028..0x202E or char in 0x2066..0x2069,
       do: "\\u" <> String.pad_leading(Integer.to_string(char, 16), 4, "0")

  defp escape_char(char), do: <<char::utf8>>
end
